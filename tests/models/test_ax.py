"""Ax's modular generator takes the class as it is."""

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
