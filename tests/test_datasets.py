import numpy as np
import pytest
from helpers import imbalance

from gpgraph import datasets

MAKERS = [datasets.series_circuit, datasets.fracture_network, lambda **k: datasets.lattice(law="rectifying", **k)]


@pytest.mark.parametrize("make", MAKERS)
def test_generators_are_seeded_and_conserve_flux(make):
    first, again, other = (make(snapshots=3, seed=seed) for seed in (0, 0, 1))
    assert first.fluxes.equals(again.fluxes)
    assert not first.fluxes.equals(other.fluxes)
    assert imbalance(first.graph, first.fluxes) < 1e-9


def test_series_circuit_obeys_ohms_law():
    data = datasets.series_circuit(4)
    current = (data.potentials.v0 - data.potentials.v4) / (1 / data.physics.conductance).sum()
    np.testing.assert_allclose(data.fluxes.e2, current, rtol=1e-12)


def test_fractures_obey_the_cubic_law_over_their_drawn_length():
    data = datasets.fracture_network(snapshots=1, heads="drop")
    edges, vertices = data.graph.to_tables()
    xy, heads = vertices.set_index("vertex")[["x", "y"]], data.potentials.iloc[0]
    length = np.linalg.norm(xy.loc[edges.source].to_numpy() - xy.loc[edges.target].to_numpy(), axis=1)
    gradient = (heads[edges.source].to_numpy() - heads[edges.target].to_numpy()) / length
    np.testing.assert_allclose(data.fluxes.iloc[0], 9810 * edges.aperture**3 / 12e-3 * gradient, rtol=1e-6, atol=1e-15)


def test_the_arterial_tree_has_the_papers_size_and_obeys_its_law():
    data = datasets.arterial_tree()
    assert (len(data.graph.vertices), len(data.graph.boundary), len(data.fluxes)) == (271, 6, 424)
    assert imbalance(data.graph, data.fluxes) < 1e-9
    assert imbalance(data.graph, datasets.arterial_tree(junction_error=0.3).fluxes) > 0.05
    edge = data.graph.to_tables()[0].iloc[40]
    flux = data.fluxes[edge.edge].to_numpy()
    rate = (np.roll(flux, -1) - np.roll(flux, 1)) / (2 * data.times[1])
    drop = (8 * np.pi * 0.04 * flux / edge.area + 1.06 * rate) * edge.length / edge.area / 1333.2
    np.testing.assert_allclose(
        data.potentials[edge.source] - data.potentials[edge.target], drop, atol=2e-3 * drop.max()
    )
