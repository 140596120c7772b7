"""The model's calls that GPyTorch and BoTorch expect."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self, cast

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.utils.assorted import fantasize
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import ListSampler, MCSampler
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from gpgraph.analysis.prediction.outputs import Observations, as_posterior, joint
from gpgraph.analysis.prediction.paths import NetworkPaths
from gpgraph.analysis.prediction.what_if import split_factors
from gpgraph.data import arguments
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.sites import Site, Sites
from gpgraph.exceptions import InputError, listing
from gpgraph.inference.outputs import Query
from gpgraph.inference.problem import NO_FACTORS
from gpgraph.models import botorch_inputs, calls
from gpgraph.models.base import ModelCore, posterior_of, required_sampler
from gpgraph.models.objectives import fit_objective
from gpgraph.models.state import in_force
from gpgraph.models.updating import adopt, replace_data
from gpgraph.steady.posterior.member import steady
from gpgraph.utils.derivatives import is_transformed, outside_transforms
from gpgraph.utils.devices import on_model_device


class TensorCalls(ModelCore, GPyTorchModel, FantasizeMixin):  # type: ignore[misc]
    """The part of :class:`ConservedGraphGP` that is a map from ``X`` to its outputs."""

    input_transform: Any

    @property
    def _supports_cache_root(self) -> bool:
        """Several outputs are correlated, and their covariance singular. But BoTorch needs it for perturbed inputs."""
        return self.num_outputs == 1 and getattr(self._modules.get("input_transform"), "is_one_to_many", False)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self.train_X,)

    @property
    def train_targets(self) -> Tensor:
        return self.train_Y

    @property
    def num_outputs(self) -> int:
        return len(self.outputs)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, except on a fantasy model."""
        return torch.broadcast_shapes(*(observed.Y.shape[:-2] for observed in self._fantasies))

    @on_model_device
    def __call__(self, X: Tensor, **kwargs: Any) -> MultivariateNormal:
        """In eval mode the distribution of :meth:`posterior`, to which the likelihood adds noise. Else the prior."""
        if self.training:
            return calls.training_output(self.inference, super().__call__(X))
        is_trained_on = self._is_training_input(X) and not self._fantasies

        def joint_with(noise: bool | Tensor) -> MultivariateNormal:
            return self._joint(X, None, noise).distribution

        return calls.posterior_output(self.inference, joint_with, self.num_outputs, is_trained_on)

    @on_model_device
    def forward(self, X: Tensor) -> MultivariateNormal:
        """What the method's marginal log likelihood takes as its ``output``.

        Laplace: the prior of the readings under the linearised network. The laws are first made the most probable
        ones under the present hyperparameters, so any optimiser on this and the objective makes a whole fit.
        Recovery: the prior of every edge's fluxes at the present hidden potentials.
        """
        if not (self._is_training_input(X) or self._is_training_input(self._as_trained(X))):
            raise InputError("In train mode the model is called on its training inputs only. Call model.eval() first.")
        return calls.forward_output(self.inference)

    @on_model_device
    def set_train_data(self, inputs: Tensor | None = None, targets: Tensor | None = None, strict: bool = True) -> None:
        """Replace ``train_X``, ``train_Y`` or both. The laws are inferred again, with the same hyperparameters."""
        if self._fantasies:
            raise InputError("A fantasy model's data cannot be replaced.")
        X = self.train_X if inputs is None else self._as_trained(arguments.as_tensor(_only(inputs), "inputs"))
        Y = self.train_Y if targets is None else arguments.as_tensor(targets, "targets")
        Y = Y.unsqueeze(-1) if Y.dim() == 1 else Y
        if strict and (X.shape, Y.shape) != (self.train_X.shape, self.train_Y.shape):
            shapes = [tuple(part.shape) for part in (X, Y, self.train_X, self.train_Y)]
            raise InputError("The shapes {} and {} differ from {} and {}. Pass strict=False.".format(*shapes))
        replace_data(self, X, Y)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, **kwargs: Any) -> Self:
        """:meth:`condition_on_observations` as GPyTorch calls it: one output's targets have no last dimension of 1."""
        X = _only(inputs)
        noise = kwargs.pop("noise", None)
        if self.num_outputs == 1 and np.shape(targets)[-1:] == np.shape(X)[-2:-1]:
            targets = targets[..., None]
            noise = None if noise is None else noise[..., None]
        return self.condition_on_observations(X, targets, noise, **kwargs)

    @on_model_device
    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        *,
        period: float | None = None,
        factors: Mapping[Hashable, Tensor | float] | Tensor | None = None,
    ) -> Posterior:
        """The joint distribution of the outputs. It is differentiable in ``X``, and its samples conserve flux.

        Args:
            X: ``batch x q x d``, with the columns of ``train_X``. For a time series the ``q`` points are the evenly
                spaced frames of one cycle, or of a stretch with the training's step if that had no period.
            output_indices: Which of :attr:`outputs` to describe, in this order.
            observation_noise: Whether to add the sensors' noise, or the variances to add. Noise does not balance.
            posterior_transform: Applied to the result.
            period: For a time series, the cycle's duration if it is not the training's.
            factors: A what-if, in which it is differentiable too: numbers that multiply edges' learned laws. By edge,
                each broadcasting to ``batch x q``; or for all edges, broadcasting to ``batch x q x E``.
        """
        if self.training:
            self.eval()
        found = self._joint(self.transform_inputs(X), output_indices, observation_noise, period, factors)
        return found if posterior_transform is None else posterior_transform(posterior=found, X=X)

    def with_outputs(self, sites: Sequence[Site], *, read: Sequence[Site] | None = None) -> Self:
        """A copy whose outputs are any sites, given like ``sensors``.

        A fantasy reads the outputs, or the sites in ``read``. Give those if the outputs are hidden.
        """
        outputs = checked_outputs(self.graph, sites, "sites")
        model = copy.deepcopy(self)
        model.outputs, model._read = outputs, read and checked_outputs(self.graph, read, "read")  # noqa: SLF001
        return model

    def with_factors(self, edges: Sequence[Hashable]) -> Self:
        """A copy whose points end with a column for each of these edges: its ``factors`` in :meth:`posterior`.

        Any acquisition function that only asks for the posterior can then choose them.
        """
        steady(self.inference.member(), "with_factors")
        layout_of(self.graph).edge_positions(edges := tuple(edges), "edges")
        (model := copy.deepcopy(self))._factor_edges = edges  # noqa: SLF001
        return model

    def fantasize(  # type: ignore[override]
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        evaluation_mask: Tensor | None = None,
        **kwargs: Any,
    ) -> Self:
        """As in BoTorch. Only the outputs that a ``q x m`` ``evaluation_mask`` flags are read."""
        if self._read:
            found = self.with_outputs(self._read).fantasize(X, sampler, observation_noise, evaluation_mask, **kwargs)
            found.outputs, found._read = self.outputs, self._read  # noqa: SLF001
            return found
        if isinstance(sampler, ListSampler):  # the outputs are drawn together
            sampler = cast(MCSampler, sampler.samplers[0])
        return super().fantasize(X, sampler, observation_noise, evaluation_mask=evaluation_mask, **kwargs)

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy with these of the outputs. It still knows all readings."""
        sites = [Sites(self.graph).label(site) for site in self._output_sites(idcs).tolist()]
        return self.with_outputs(sites, read=self._read)

    @on_model_device
    def jacobian(self, X: Tensor) -> Tensor:
        """The ``batch x q x m x d`` derivatives of the mean outputs at each point in that point's conditions."""
        steady(self.inference.member(), "jacobian")
        X = (X if isinstance(X, Tensor) else torch.as_tensor(X)).detach().requires_grad_()
        with torch.enable_grad():
            mean = self._joint(X, None, False).mean
            return torch.stack([torch.autograd.grad(row.sum(), X, retain_graph=True)[0] for row in mean.unbind(-1)], -2)

    @on_model_device
    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any) -> Self:
        """A new model that has also seen the ``... x q x m`` outputs ``Y`` at ``X``, with the same hyperparameters.

        Plain data join the training data, and the laws are inferred again. Batched or differentiable data, as from
        ``fantasize``, update the linearised :meth:`posterior` only. ``noise`` holds known variances.
        """
        problem = steady(self.inference.member(), "condition_on_observations").problem
        mask = kwargs.pop("evaluation_mask", None)
        botorch_inputs.warn_of_unused(kwargs, "condition_on_observations")
        if self._factor_edges:
            raise InputError(NO_FACTORS)
        X = self.transform_inputs(X) if fantasize.on() else self._as_trained(X)
        observed = Observations.checked(problem, X, self._output_sites(None), Y, noise, mask)
        model = copy.deepcopy(self)
        if observed.Y.dim() > 2 or observed.X.requires_grad or observed.Y.requires_grad or self._fantasies:
            model._fantasies = [*self._fantasies, observed]  # noqa: SLF001
        else:
            rows = observed.X, observed.sites, observed.Y, observed.Yvar
            adopt(model, self, problem.records.with_rows(*rows, problem.network.normal_speeds))
        return model

    def custom_fit(self, mll: MarginalLogLikelihood, optimizer_kwargs: dict | None = None, **kwargs: Any) -> Any:
        """What ``fit_gpytorch_mll`` calls: :func:`gpgraph.fit`'s training, with options in ``optimizer_kwargs``."""
        botorch_inputs.check_fit_options(kwargs)
        return fit_objective(mll, **(optimizer_kwargs or {}))

    def transform_inputs(self, X: Tensor, input_transform: torch.nn.Module | None = None) -> Tensor:
        """The network's conditions for the user's ``X``."""
        transform = input_transform or self._modules.get("input_transform")
        return X if transform is None else transform(X)

    def _as_trained(self, X: Tensor) -> Tensor:
        return self.input_transform.preprocess_transform(X) if "input_transform" in self._modules else X

    def _set_transformed_inputs(self) -> None:
        """The training data are held as the network's conditions in either mode."""

    def pyro_sample_from_prior(self) -> Any:
        raise InputError(botorch_inputs.NO_SAMPLER)

    def pyro_load_from_samples(self, samples_dict: Any) -> None:
        raise InputError(botorch_inputs.NO_SAMPLER)

    def _is_training_input(self, X: Tensor) -> bool:
        return self.inference.problem.records.has_conditions(arguments.as_tensor(X, "X"))

    def _output_sites(self, indices: list[int] | None) -> Tensor:
        sites = torch.tensor(Sites(self.graph).locate(self.outputs, "outputs"))
        if indices is not None and not (len(indices) and all(-len(sites) <= index < len(sites) for index in indices)):
            raise InputError(f"output_indices must be among the {len(sites)} outputs, not {listing(indices)}.")
        return sites if indices is None else sites[list(indices)]

    @on_model_device
    def _joint(
        self,
        X: Tensor,
        indices: list[int] | None,
        observation_noise: bool | Tensor,
        period: float | None = None,
        factors: Any = None,
    ) -> GPyTorchPosterior:
        X, factors = split_factors(self.graph, X, factors, self._factor_edges)
        given = [X] if factors is None else [X, factors]
        if not any(map(is_transformed, given)):
            return self._at_conditions(indices, observation_noise, period, *given)

        def mean_and_root(*plain: Tensor) -> tuple[Tensor, Tensor]:
            found = self._at_conditions(indices, observation_noise, period, *plain)
            return found.mean, found.distribution.lazy_covariance_matrix.root.to_dense()

        return as_posterior(X, *outside_transforms(mean_and_root, *given))

    @on_model_device
    def _at_conditions(
        self,
        indices: list[int] | None,
        observation_noise: bool | Tensor,
        period: float | None,
        X: Tensor,
        factors: Tensor | None = None,
    ) -> GPyTorchPosterior:
        fitted = in_force(self).posterior()
        sites = self._output_sites(indices)
        if np.shape(X)[-2:] == (0, self.train_X.shape[-1]):
            batch = torch.broadcast_shapes(X.shape[:-2], self.batch_shape)
            return as_posterior(X, self.scales.new_zeros(*batch, 0, len(sites)), self.scales.new_zeros(0, 0))
        fantasies = [] if settings.prior_mode.on() else self._fantasies
        return joint(fitted, Query(X, sites, factors=factors, period=period), observation_noise, fantasies)


@DrawMatheronPaths.register(TensorCalls)
@on_model_device
def _draw_paths(model: TensorCalls, *, sample_shape: torch.Size, **strategies: Any) -> NetworkPaths:
    sampler = required_sampler(model, "draw_matheron_paths")
    if model._factor_edges:  # noqa: SLF001
        raise InputError("Sample paths take no factors. Draw from the posterior, or use model.sample.")
    steady(posterior_of(model).best, "draw_matheron_paths")
    ensemble = sampler.ensemble(torch.Size(sample_shape).numel(), None)
    sites = torch.tensor(Sites(model.graph).locate(model.outputs, "outputs"))
    paths = NetworkPaths(ensemble, sites, torch.Size(sample_shape))
    paths.input_transform = getattr(model, "input_transform", None)
    return paths


def checked_outputs(graph: FlowGraph, sites: Sequence[Site], what: str) -> list[Site]:
    positions = Sites(graph).locate(sites, what)
    if not len(positions):
        raise InputError(f"{what} must name at least one output.")
    return list(map(Sites(graph).label, positions))


def _only(inputs: Any) -> Tensor:
    """GPyTorch also passes inputs as a tuple."""
    return (
        inputs[0] if isinstance(inputs, tuple | list) and len(inputs) == 1 and isinstance(inputs[0], Tensor) else inputs
    )
