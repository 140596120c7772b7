"""Ax's modular generator takes the class as it is."""

import subprocess
import sys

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


CAMPAIGN = """
import sys
import gpgraph
from ax.api.client import Client

client = Client.load_from_json_file(sys.argv[1])
assert len(client.summarize()) == 5
assert len(client.get_next_trials(1)) == 1
"""


@pytest.mark.filterwarnings("ignore")
def test_a_campaign_is_saved_and_goes_on_in_another_process(tmp_path):
    from ax.adapter.registry import Generators
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig
    from ax.generation_strategy.generation_strategy import GenerationStep, GenerationStrategy
    from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec

    edges, vertices = GRAPH.to_tables()
    graph = gpgraph.FlowGraph.from_tables(edges.assign(edge=[("pipe", k) for k in range(len(edges))]), vertices)
    options = {"graph": graph, "sensors": {"output": ("flux", ("pipe", 4))}}
    spec = SurrogateSpec(model_configs=[ModelConfig(botorch_model_class=ConservedGraphGP, model_options=options)])
    search = {
        "model_gen_options": {"optimizer_kwargs": {"num_restarts": 1, "raw_samples": 4, "options": {"maxiter": 2}}}
    }
    settings = {"generator_kwargs": {"surrogate_spec": spec, "transforms": []}, "generator_gen_kwargs": search}
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig(vertex, (0.0, 1.0), "float") for vertex in graph.boundary])
    client.configure_optimization("output")
    steps = [GenerationStep(Generators.SOBOL, 4), GenerationStep(Generators.BOTORCH_MODULAR, -1, **settings)]
    client.set_generation_strategy(GenerationStrategy(nodes=steps))
    for _ in range(5):
        ((index, parameters),) = client.get_next_trials(1).items()
        inflows = DATA.physics.inflows([parameters[vertex] for vertex in graph.boundary])
        client.complete_trial(index, {"output": float(inflows[0])})
    client.save_to_json_file(str(tmp_path / "campaign.json"))
    done = subprocess.run([sys.executable, "-c", CAMPAIGN, tmp_path / "campaign.json"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
