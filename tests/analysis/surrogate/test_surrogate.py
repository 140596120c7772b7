import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import graph_of

import gpgraph
from gpgraph import DataWarning, InputError, Snapshots, Surrogate
from gpgraph.analysis.surrogate import port_map


def fitted(law, seed=0):
    data = gpgraph.datasets.lattice(4, law=law, terminals=2, snapshots=20, seed=seed)
    return gpgraph.fit(data.observe(slice(12), noise=0.002)), data.potentials[data.graph.boundary][12:]


@pytest.fixture(scope="module")
def turbulent():
    return fitted("turbulent")


@pytest.mark.parametrize("most_dense", [0, 150])
@pytest.mark.parametrize("law", ["turbulent", "saturating", "rectifying"])
def test_it_is_the_models_mean_and_jacobian_and_conserves_flux(law, most_dense, monkeypatch):
    monkeypatch.setattr(port_map, "_MOST_DENSE", most_dense)
    model, heads = fitted(law)
    found, X = model.surrogate().evaluate(heads.iloc[:, ::-1]), torch.tensor(heads.to_numpy())
    assert found.converged.all()
    np.testing.assert_allclose(found.inflows, model.posterior(X).mean.detach(), atol=1e-6)
    np.testing.assert_allclose(found.jacobian, model.jacobian(X), atol=1e-3)
    assert np.abs(found.inflows.sum(-1)).max() < 1e-12


def test_pumps_shut_edges_and_held_sources_take_effect():
    laws = {"exponent": 0.5, "conductance": [1.0, 2, 3, 1], "conductance_std": 0.1, "lift": [10.0, *[np.nan] * 3]}
    graph = graph_of("r-a a-b b-t a-t", "rt", active=[True, *[False] * 3], closed=[*[False] * 3, True], **laws)
    heads, sources = pd.DataFrame({"r": 100.0, "t": [102.0, 105, 108]}), pd.DataFrame({"b": [-0.2, -0.5, -0.1]})
    model = gpgraph.fit(Snapshots(graph, heads, pd.DataFrame({"e0": [2.5, 2.1, 1.25]}), sources=sources))
    with pytest.raises(InputError, match="sources changed"):
        model.surrogate()
    expected = model.predict(Snapshots(graph, heads, sources=sources * 0 - 0.3)).inflows
    np.testing.assert_allclose(model.surrogate({"b": -0.3}).evaluate(heads).inflows, expected, rtol=1e-5)


def test_conditions_outside_the_training_are_flagged(turbulent):
    surrogate, trained = turbulent[0].surrogate(), turbulent[0].train_X[0, :4].numpy()
    assert surrogate.evaluate([trained / 2 + 50, 30 * trained, 0 * trained]).outside.tolist() == [False, True, False]
    assert not surrogate.evaluate(turbulent[0].train_X[:, :4].numpy()).outside.any()
    with pytest.warns(DataWarning, match="outside its training"):
        assert surrogate(30 * trained).shape == (4,)
    with pytest.raises(InputError, match=f"{surrogate.boundary[1]}.* not all finite"):
        surrogate([0, np.nan, 0, 0])


def test_a_saved_one_runs_without_torch(turbulent, tmp_path):
    (surrogate := turbulent[0].surrogate()).save(path := tmp_path / "part")
    program = "import sys, gpgraph; s = gpgraph.Surrogate.load(sys.argv[1]); print(s.evaluate([0, .5, .2, .4])[0][0])"
    found = subprocess.check_output([sys.executable, "-c", f"{program}; assert 'torch' not in sys.modules", path])
    assert float(found) == pytest.approx(surrogate.evaluate([0, 0.5, 0.2, 0.4]).inflows[0], rel=1e-12)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="cannot be read as a saved surrogate"):
        Surrogate.load(path)


def test_joined_surrogates_are_the_mean_of_couple():
    def part(seed, names):
        data = gpgraph.datasets.lattice(4, law="turbulent", terminals=2, snapshots=15, seed=seed)
        return tuple(
            table[data.graph.boundary].set_axis(list(names), axis=1) for table in (data.potentials, data.inflows)
        )

    models = gpgraph.fit_many({"west": part(0, "abcd"), "east": part(1, "cdef")}, insides=["stubs"])
    heads = pd.DataFrame(np.random.default_rng(0).random((5, 4)), columns=list("feba"))
    parts = [model.surrogate() for model in models.values()]
    found = Surrogate.join(parts, list(heads)).evaluate(heads).inflows
    np.testing.assert_allclose(found, gpgraph.couple(models, heads).inflows[list(heads)], atol=1e-5)
    with pytest.raises(InputError, match="'f' are on one part's boundary only"):
        Surrogate.join(parts, "abe")
