"""The modules of a model that the Laplace method trains."""

import torch
from gpytorch.likelihoods import GaussianLikelihood

from gpgraph.edges.choices import Choices
from gpgraph.edges.gp import EdgeGP, Nugget
from gpgraph.edges.kernel import EdgeKernel, residual_kernel
from gpgraph.edges.mean import PowerLawMean
from gpgraph.edges.priors import between, log_normal
from gpgraph.edges.stock_mean import StockMean
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.scaled import TrainingData
from gpgraph.laplace.inference import LaplaceInference
from gpgraph.likelihood import SensorLikelihood


def build(
    graph: FlowGraph, data: TrainingData, choices: Choices
) -> tuple[EdgeGP, GaussianLikelihood, LaplaceInference]:
    count, ends = len(graph.edges), data.units.ends
    power_law = choices.mean if isinstance(choices.mean, PowerLawMean) else PowerLawMean(graph)
    power_law.expect_inputs(ends, data.conditions.covariate_count)
    mean = power_law if choices.mean in (None, power_law) else StockMean(choices.mean, count, ends, power_law)
    inputs = data.conditions.edge_inputs(data.conditions.potentials)
    kernel = EdgeKernel(residual_kernel(choices.kernel), ~torch.tensor(graph._active) & (ends == 1), ends)
    nugget = Nugget(count, 0.03**2, choices.edge_nuggets, between(1e-12, 4.0), log_normal(1e-6, 6.0))
    edges = EdgeGP(inputs, torch.zeros_like(inputs[..., 0]), mean, kernel, nugget)
    likelihood = choices.likelihood or SensorLikelihood()
    return edges, likelihood, LaplaceInference(edges, data, likelihood)
