r"""The prior of a time series' readings under its linearised model.

Before the sensors' noise, their covariance is

.. math:: J \Sigma J^\top + S^\top S \otimes (K + \nu I) + \Lambda.

:math:`J` is the design and :math:`\Sigma` the weights' prior. :math:`S` holds the sensors' sensitivities to the edges,
:math:`K` is the context kernel and :math:`\nu` the nugget: the edge GP's Schur complement is a Kronecker product, since
all frames share the constraints. :math:`\Lambda` is what the latent forces add.
"""

from functools import partial

import torch
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    DenseLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    MaskedLinearOperator,
    RootLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from gpgraph.data.scaled import TrainingData
from gpgraph.dynamics.linear_model import DynamicLinearisation, LinearModel
from gpgraph.linalg.evidence import ReadingPrior
from gpgraph.linalg.kalman import ChainCovariance, Filter
from gpgraph.linalg.low_rank import LowRankPrior
from gpgraph.linalg.whitening import BlockWhitening, Whitening

_FEW_READINGS = 300  # so many are quicker as one matrix, whatever the rank
_MOST_FRAMES_AT_ONCE = 150  # of the latent forces' dense kernel; more take the Kalman filter


def reading_prior(model: LinearModel, at: DynamicLinearisation, with_weights: bool = True) -> ReadingPrior:
    """The prior at the present hyperparameters: in weight space for a long run, and otherwise in function space.

    Args:
        model: Gives the hyperparameters.
        at: Its linearisation.
        with_weights: Whether the weights are integrated out, or held at their values.
    """
    contexts = model.contexts[model.data.rows]
    sensor_count = len(model.data.sensors)
    inducing_points = model.inducing_points(contexts, sensor_count)
    has_fewer_points = len(inducing_points) < len(contexts)

    mean = at.predicted
    rank = len(inducing_points) * sensor_count
    if with_weights:
        mean = mean - at.design @ (model.values - model.centres)
        rank += len(model.weights)

    is_long = len(model.data.readings) > max(_FEW_READINGS, 1.5 * rank)
    needs_filter = model.latent is not None and len(model.contexts) > _MOST_FRAMES_AT_ONCE
    if (is_long and has_fewer_points) or needs_filter:
        return _low_rank_prior(model, at, mean, model.features(contexts, inducing_points), with_weights)
    if has_fewer_points:
        features = model.features(contexts, inducing_points)
        return _dense_prior(model, at, mean, features @ features.mT, with_weights)
    return _dense_prior(model, at, mean, model.kernel(contexts, contexts), with_weights)


def _dense_prior(
    model: LinearModel, at: DynamicLinearisation, mean: Tensor, kernel: Tensor, with_weights: bool
) -> ReadingPrior:
    """From the context GP's ``t x t`` kernel."""
    nugget = model.edges.likelihood.noise
    of_frames = DenseLinearOperator(kernel + nugget * torch.eye(len(kernel)))
    covariance = _kronecker(model.data, at.coupling, of_frames)
    if model.latent is not None and at.latent is not None:
        of_latent = model.latent.covariance(at.latent, at.latent_effects)
        covariance = SumLinearOperator(covariance, DenseLinearOperator(of_latent))
    if with_weights:
        numbers, grams = at.grams
        of_weights = torch.tensordot(model.impedance.prior_scales()[numbers].square(), grams, 1)
        covariance = SumLinearOperator(covariance, DenseLinearOperator(of_weights))
    return ReadingPrior(model.data, mean, covariance)


def _low_rank_prior(
    model: LinearModel, at: DynamicLinearisation, mean: Tensor, features: Tensor, with_weights: bool
) -> LowRankPrior:
    """From the context GP's ``t x r`` features. They and the weights are the low-rank part of a Woodbury identity."""
    data = model.data
    nugget = model.edges.likelihood.noise
    coupling = at.coupling
    root = context_root(data, torch.linalg.qr(at.sensitivities).R.mT, features)
    if with_weights:
        root = torch.cat([at.design * model.stds(), root], 1)

    of_nugget = _kronecker(data, coupling, ConstantDiagLinearOperator(nugget.view(1), len(features)))
    covariance = SumLinearOperator(of_nugget, RootLinearOperator(root))
    if model.latent is not None:
        covariance = SumLinearOperator(covariance, latent_covariance(model, at))
    return LowRankPrior(data, mean, covariance, nugget * coupling, root, partial(random_whitening, model, at))


def random_whitening(model: LinearModel, at: DynamicLinearisation, noise: Tensor) -> Whitening:
    """Whitens the readings by what no weight holds: their noise, the nugget and the latent forces."""
    data = model.data
    of_nugget = model.edges.likelihood.noise.detach() * at.sensitivities.mT @ at.sensitivities
    within_frames = BlockWhitening.alike(data.seen.mT, of_nugget, data.unstack(noise.detach()).mT)
    if model.latent is None or at.latent is None:
        return within_frames
    sensing = data.network.read(at.latent.response.outputs, data.sensors)
    return Filter(model.latent.chain(at.latent), sensing, data.seen.mT, within_frames)


def context_root(data: TrainingData, sensitivities: Tensor, features: Tensor) -> Tensor:
    """``readings x (d r)``: the readings for a unit weight of each of ``t x r`` features along each of ``d`` directions
    of the edges, to which the sensors have ``m x d`` sensitivities."""
    products = sensitivities[:, None, :, None] * features[None, :, None]
    return data.stack(products.flatten(-2))


def latent_covariance(model: LinearModel, at: DynamicLinearisation) -> LinearOperator:
    """What the latent forces add to the readings' covariance, as a Markov chain."""
    assert model.latent is not None and at.latent is not None
    data = model.data
    sensing = data.network.read(at.latent.response.outputs, data.sensors)
    return ChainCovariance(sensing, data.seen, model.latent.chain(at.latent))


def context_times(model: LinearModel, at: DynamicLinearisation, multipliers: Tensor) -> Tensor:
    """The context GP's term of the readings' covariance, times a vector."""
    data = model.data
    contexts = model.contexts[data.rows]
    features = model.features(contexts, model.inducing_points(contexts, len(data.sensors)))
    return data.stack(at.coupling @ data.unstack(multipliers) @ features @ features.mT)


def nugget_times(model: LinearModel, at: DynamicLinearisation, multipliers: Tensor) -> Tensor:
    """The nugget's term of the readings' covariance, times a vector."""
    data = model.data
    return model.edges.likelihood.noise * data.stack(at.coupling @ data.unstack(multipliers))


def _kronecker(data: TrainingData, of_sensors: Tensor, of_frames: LinearOperator) -> LinearOperator:
    """The Kronecker product of two covariances, at the readings that there are."""
    seen = data.seen.flatten()
    covariance = KroneckerProductLinearOperator(DenseLinearOperator(of_sensors), of_frames)
    return covariance if seen.all() else MaskedLinearOperator(covariance, seen, seen)
