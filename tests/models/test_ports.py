import numpy as np
import pandas as pd
import pytest
from helpers import error_of, share_inside

import gpgraph
from gpgraph import InputError, Snapshots
from gpgraph.models import ports


def at_ports(data):
    return data.potentials[data.graph.boundary], data.inflows


def test_a_nonlinear_subdomain_is_learned_from_its_ports_and_saved(tmp_path):
    heads, inflows = at_ports(gpgraph.datasets.lattice(8, law="turbulent", terminals=2, snapshots=40, seed=3))
    heads = heads.iloc[:, ::-1]
    gpgraph.fit_ports(heads[:20], inflows[:20]).save(tmp_path / "model")
    model = gpgraph.load(tmp_path / "model")
    result = model.predict(Snapshots(model.graph, heads[20:]))
    assert model.graph.boundary == list(heads)
    assert error_of(result.inflows[inflows.columns], inflows[20:]) < 0.01
    assert share_inside(result.inflows[inflows.columns], result.inflows_std[inflows.columns], inflows[20:]) > 0.8


def test_fit_many_takes_ports_of_any_name():
    heads, inflows = at_ports(gpgraph.datasets.lattice(4, terminals=2, snapshots=12))
    names = [7, "~a0", "~~hub", "x"]
    heads, inflows = (table.set_axis(names, axis=1) for table in (heads, inflows))
    model = gpgraph.fit_many({"part": (heads[:8], inflows[:8])}, insides=["hub"])["part"]
    assert error_of(model.predict(Snapshots(model.graph, heads[8:])).inflows, inflows[8:]) < 1e-3


def test_of_many_ports_the_pairs_that_conduct_are_linked():
    rng, ring = np.random.default_rng(0), [(n, n + 1) for n in range(29)] + [(0, 29)]
    incidence = np.subtract(*np.eye(30)[np.transpose(ring)])
    heads = pd.DataFrame(rng.random((20, 30)))
    inflows = (heads @ (incidence.T @ incidence)).mask(rng.random((20, 30)) < 0.05)
    links = ports._links(Snapshots(ports._stand_in(list(range(30)), [], "stubs"), heads, inflows=inflows))
    assert set(ring) <= set(links)
    assert len(links) == 200


def test_a_run_in_time_finds_the_store_inside():
    """Two resistors of 1 and 1/2 meet at a store of capacity 2, which a cycle's harmonics solve in closed form."""
    times = np.arange(48) / 8

    def run(seed):
        rates, rng = 2j * np.pi * np.arange(4) / 6, np.random.default_rng(seed)
        drive = rng.standard_normal((4, 2)) + 1j * rng.standard_normal((4, 2))
        inside = drive @ [1, 2] / (3 + 2 * rates)
        spectra = drive, (drive - inside[:, None]) * [1, 2]
        return [pd.DataFrame((np.exp(np.outer(times, rates)) @ each).real, columns=["a", "b"]) for each in spectra]

    model, (heads, inflows) = gpgraph.fit_ports(*run(0), times=times, period=6, insides=["hub"]), run(1)
    assert "storage" in model.terms
    assert error_of(model.predict(Snapshots(model.graph, heads, times=times, period=6)).inflows, inflows) < 0.02


def test_bad_ports_are_named():
    heads = pd.DataFrame({"a": [1.0, 2.0], "b": 0.0})
    with pytest.raises(InputError, match="at least two ports"):
        gpgraph.fit_ports(heads[["a"]], heads[["a"]])
    with pytest.raises(InputError, match="'c'"):
        gpgraph.fit_ports(heads, heads.rename(columns={"b": "c"}))
    with pytest.raises(InputError, match="insides must"):
        gpgraph.fit_ports(heads, heads, insides=["mesh"])
