"""Ax's modular generator takes the class as it is."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.utils.datasets import SupervisedDataset

import gpgraph
from gpgraph import ConservedGraphGP

DATA = gpgraph.datasets.lattice(2, law="turbulent", snapshots=8, seed=2)
GRAPH = DATA.graph
X, Y = torch.tensor(DATA.potentials[GRAPH.boundary].to_numpy()), torch.tensor(DATA.inflows.to_numpy())


def inputs(outcomes, features=GRAPH.boundary, **options):
    data = SupervisedDataset(X, Y[:, : len(outcomes)], feature_names=list(features), outcome_names=outcomes)
    return ConservedGraphGP.construct_inputs(data, **{"graph": GRAPH} | options)


@pytest.mark.filterwarnings("ignore")  # Ax and what it imports warn of their own deprecations
def test_the_manuals_ax_loop_finds_the_optimum():
    def run(parameters):
        inflows = DATA.physics.inflows([parameters[vertex] for vertex in GRAPH.boundary])
        return {"inflow_v4": float(inflows[0])}

    torch.manual_seed(0)
    manual, names = (
        (Path(__file__).parents[2] / "docs/botorch.md").read_text(),
        {"graph": GRAPH, "run": run, "gpgraph": gpgraph},
    )
    exec(re.search(r"## Ax\n.*?```python\n(.*?)```", manual, re.DOTALL)[1], names)
    client = names["client"]
    trials = client.summarize()
    assert trials.inflow_v4.max() > 0.99 * DATA.physics.inflows([1, 0, 0, 0])[0]
    point = dict(zip(GRAPH.boundary, X[0].tolist(), strict=True))
    mean, error = client.predict([point])[0]["inflow_v4"]
    np.testing.assert_allclose(mean, Y[0, 0], atol=3 * error + 1e-3)
    assert error < 0.2 * Y[:, 0].std()


@pytest.mark.parametrize(
    ("outcomes", "options", "sites"),
    [
        (
            ["inflow_v5", "e2", "v1", "v6"],
            {},
            [("inflow", "v5"), ("flux", "e2"), ("potential", "v1"), ("inflow", "v6")],
        ),
        (["a", "b", "c", "d"], {}, [("inflow", vertex) for vertex in GRAPH.boundary]),
        (["yield"], {"sensors": {"yield": ("flux", "e1")}}, [("flux", "e1")]),
    ],
)
def test_outcomes_name_their_sites(outcomes, options, sites):
    model = ConservedGraphGP(**inputs(outcomes, **options))
    assert model.sensors == model.outputs == sites


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: inputs(["yield"]), "'yield' do not name one site"),
        (lambda: inputs(["v4"], GRAPH.boundary[::-1]), "in the order 'v4', 'v5'"),
        (lambda: inputs(["v4"], graph=None), "model_options"),
        (lambda: inputs(["v4"], categorical_features=[0]), "takes no 'categorical_features'"),
    ],
)
def test_what_cannot_be_matched_is_named(call, message):
    with pytest.raises(gpgraph.InputError, match=message):
        call()
