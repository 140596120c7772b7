r"""The average information that the readings hold about the hyperparameters.

It is :math:`\tfrac12 v_i^\top S^{-1} v_j` with :math:`v_i = (\partial_i S) S^{-1} y`, which takes only products with
:math:`S`. Each term of :math:`S` is differenced alone: in their sum, a nugget would be lost to rounding.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.nn import Module, Parameter

from gpgraph.linalg.evidence import ReadingPrior
from gpgraph.steady.inference import SteadyInference
from gpgraph.steady.linearisation import Linearisation

PROBE = 0.02  # of a raw hyperparameter


class Hyperparameters:
    """Those of a model that are trained, as one vector of raw entries.

    Attributes:
        of_kernel: Which entries belong to the kernel. Likewise ``of_nugget``, ``of_noise``, ``of_mean``, ``of_errors``.
        powers: How fast the log of a variance follows each entry; 0 if that is no spread.
    """

    def __init__(self, model: Module, inference: SteadyInference):
        self.parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        self._entries = [(parameter, place) for parameter in self.parameters for place in range(parameter.numel())]
        edges = inference.edges
        self._likelihood = inference.likelihood
        owners = edges.covar_module, edges.likelihood, inference.likelihood, edges.mean_module, inference.errors
        owned = (self._among(owner.parameters()) for owner in owners)
        self.of_kernel, self.of_nugget, self.of_noise, self.of_mean, self.of_errors = owned
        variances = self._among([edges.covar_module.base_kernel.raw_outputscale]) | self.of_nugget | self.of_noise
        self.powers = variances + 2 * (self.of_mean | self.of_errors).double()
        self._noise_patterns = inference.noise_patterns().detach()

    def values(self) -> Tensor:
        return _flat(self.parameters)

    @torch.no_grad()
    def assign(self, values: Tensor) -> None:
        for parameter, part in zip(self.parameters, values.split([p.numel() for p in self.parameters]), strict=False):
            parameter.copy_(part.view_as(parameter))

    def gradient(self, value: Tensor, retain_graph: bool = False) -> Tensor:
        if not (value.requires_grad and self.parameters):
            return torch.zeros_like(self.powers)
        return _flat(torch.autograd.grad(value, self.parameters, retain_graph=retain_graph, materialize_grads=True))

    @torch.no_grad()
    def information(self, at: Linearisation, prior: ReadingPrior, in_use: Tensor) -> Tensor:
        """Its rows are 0 for entries that are not ``in_use``."""
        factor = prior.factor(prior.noise)
        multipliers = factor.solve(at.data.readings - prior.mean)
        (weights, own, shared) = at.adjoint(multipliers)
        columns = multipliers.new_zeros(len(multipliers), len(in_use))
        of_edges = (in_use & (self.of_kernel | self.of_nugget)).nonzero()[:, 0].tolist()
        if of_edges:
            columns[:, of_edges] = at.effect(torch.stack(self._of_edges(at, weights, of_edges), -1))
        for index in (in_use & self.of_mean).nonzero()[:, 0].tolist():
            with self._probing([index]):
                stds = zip(at.stacked("std", at.edges.mean_module.coefficients()), at.stds, strict=True)
            growth = [new.square() - old.square() for new, old in stds]
            columns[:, index] = at.times(0 * weights, own * growth[0], shared * growth[1])

        # Each of these variances follows one entry, so one probe serves them all.
        errors = at.errors
        noise = self._likelihood.noise
        units = at.errors.unit_products(multipliers)
        with self._probing((in_use & (self.of_noise | self.of_errors)).nonzero()[:, 0].tolist()):
            of_noise = (self._likelihood.noise - noise).flatten()
            variances = errors.renewed().variances
        if self._likelihood.raw_noise.requires_grad:
            columns[:, self.of_noise] = self._noise_patterns * of_noise * multipliers.unsqueeze(-1)
        for name, group in errors.groups.items():
            if group.prior_scale is not None:
                change = (variances[name] - errors.variances[name]) * units[name]
                columns.addr_(change, self._among([getattr(errors.errors, f"raw_{group.prior_scale}")]).to(change))
        whitened = factor.whiten(columns / PROBE)
        return whitened.mT @ whitened / 2

    def _of_edges(self, at: Linearisation, weights: Tensor, indices: list[int]) -> list[Tensor]:
        """What a probe of each entry adds to the ``E x n`` products of kernel and nugget with the weights."""
        amplitude = at.edges.covar_module.base_kernel
        products = at.blocks.kernel_times(weights)
        found = []
        fitted = amplitude.outputscale
        for index in indices:
            with self._probing([index]):
                if self.of_nugget[index]:
                    found.append((at.edges.latent_nugget() - at.blocks.nugget) * weights)
                elif self._entries[index][0] is amplitude.raw_outputscale:
                    found.append(products * (amplitude.outputscale / fitted - 1).view(-1, 1))
                else:
                    found.append(at.blocks.renewed().kernel_times(weights) - products)
        return found

    @contextmanager
    def _probing(self, indices: list[int]) -> Iterator[None]:
        """With those entries a little higher."""
        entries = [parameter.view(-1)[place] for parameter, place in map(self._entries.__getitem__, indices)]
        kept = [entry.clone() for entry in entries]
        for entry in entries:
            entry += PROBE
        yield
        for entry, value in zip(entries, kept, strict=True):
            entry.copy_(value)

    def _among(self, parameters: Iterable[Parameter]) -> Tensor:
        chosen = {id(parameter) for parameter in parameters}
        return torch.tensor([id(parameter) in chosen for parameter, _ in self._entries], dtype=torch.bool)


def _flat(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([torch.zeros(0, dtype=torch.float64), *(tensor.detach().flatten() for tensor in tensors)])
