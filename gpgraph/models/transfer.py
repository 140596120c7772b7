"""A model of another network, or of an edited one, that begins with what a fit has learned."""

import copy

import numpy as np
import pandas as pd
import torch
from gpytorch.models import GP

from gpgraph.data.graph import FlowGraph
from gpgraph.exceptions import InputError
from gpgraph.laws.carried import CarriedMean
from gpgraph.laws.mean import PowerLawMean
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.models import prior_model
from gpgraph.steady.posterior.carrying import carry
from gpgraph.steady.posterior.member import steady
from gpgraph.storage import names

_MOST_ROWS = 12  # that tell the new model what conditions are usual
_OF_HYPERPARAMETERS = ("kernel/base_kernel.", "nugget/noise_covar.", "noise/", "errors/raw_", "search/of_reading")


@torch.no_grad()
def on(source: GP, graph: FlowGraph) -> GP:
    """See :meth:`ConservedGraphGP.on`."""
    if not isinstance(graph, FlowGraph):
        raise InputError(f"graph must be a FlowGraph, not {type(graph).__name__}.")
    posterior = source.inference.posterior()
    _check_can_be_carried(source, power_law_of(steady(posterior.best, "on").edges.mean_module))
    carried = carry(posterior.members, posterior.weights, graph)

    X = torch.tensor(_usual_conditions(source, graph))
    sensors, values, stds = prior_model.mute_readings(graph, len(X))
    choices = source.inference.problem.choices
    modules = {"covar_module": choices.kernel, "likelihood": choices.likelihood, "laws": choices.laws}
    model = type(source)(
        graph,
        X,
        torch.tensor(values),
        torch.tensor(stds).square(),
        sensors=sensors,
        mean_module=CarriedMean(graph, carried),
        **copy.deepcopy(modules),
    )
    _take_hyperparameters(model, source)
    prior_model.settle_steady(model)
    return model.eval()


@torch.no_grad()
def conductance_prior(source: GP, graph: FlowGraph) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log factors on a graph's guesses after :func:`on`: their means, a root of what they share, and own stds."""
    mean = power_law_of(on(source, graph).edges.mean_module)
    assert isinstance(mean, CarriedMean)
    return np.array(mean.carried.mean), np.array(mean.carried.root), mean.usual_std().numpy(force=True)


def _check_can_be_carried(source: GP, mean: PowerLawMean) -> None:
    inference = source.inference
    kernel = inference.problem.choices.kernel
    obstacles = {
        "covariates": len(mean.shared_covariate_effect) > 0,
        "edge_input='potentials'": inference.data.units.ends == 2,
        "a mean_module of your own": type(inference.edges.mean_module) not in (PowerLawMean, CarriedMean),
        "a kernel for each edge": kernel is not None and bool(kernel.batch_shape),
        "the laws of an earlier release": not inference.may_share,
    }
    present = [name for name, is_present in obstacles.items() if is_present]
    if present:
        raise InputError(f"on cannot carry a model with {' or '.join(present)}. Fit its snapshots without that.")


def _usual_conditions(source: GP, graph: FlowGraph) -> np.ndarray:
    """Rows like the source's. A vertex that it has keeps its conditions, and the others take turns with its columns."""
    old = source.graph
    X = source.train_X.numpy(force=True)
    table = pd.DataFrame(X[np.linspace(0, len(X) - 1, min(len(X), _MOST_ROWS)).astype(int)])
    X = table.fillna(table.mean()).fillna(0.0).to_numpy()
    potentials, sources = np.hsplit(X, [len(old.boundary)])

    place_of = {name: place for place, name in enumerate(old.boundary)}
    columns = [
        potentials[:, place_of[name]] if name in place_of else np.roll(potentials[:, place % len(place_of)], place)
        for place, name in enumerate(graph.boundary)
    ]
    if sources.size or np.ptp(columns, axis=0).max() == 0:
        total = sources.sum(1) if sources.any() else np.full(len(X), -source.inference.data.units.flux)
        of_vertex = dict(zip(old.inner, sources.T, strict=False))
        columns += [of_vertex.get(name, total / len(graph.inner)) for name in graph.inner]
    return np.column_stack(columns)


def _take_hyperparameters(model: GP, source: GP) -> None:
    """Those of the edges' GPs, the noise and the conditions' errors."""
    own = model.state_dict(keep_vars=True)
    learned = {
        name: value for name, value in names.saved(source.state_dict()).items() if name.startswith(_OF_HYPERPARAMETERS)
    }
    for key, value in names.keyed(learned, own).items():
        if key in own and own[key].shape == value.shape:
            own[key].data.copy_(value)
    if source.inference.data.conditions.sources.any():
        errors = model.inference.errors
        errors.drop(errors.prior_scales().keys() - source.inference.errors.prior_scales().keys())
