"""Any GPyTorch mean as the edges' mean."""

from __future__ import annotations

import copy

import torch
from gpytorch.means import LinearMean, Mean
from torch import Tensor

from gpgraph.data.columns import column, split
from gpgraph.laws.guesses import Coefficient
from gpgraph.laws.mean import PowerLawMean
from gpgraph.laws.priors import scalar

_DIFFERENCE = 1e-3  # the step of central differences in a stock mean's parameters


class StockMean(Mean):
    """Gives a stock mean the interface of :class:`PowerLawMean`.

    Args:
        stock: Maps ``E x n x d`` inputs to ``E x n`` fluxes.
        edge_count: ``E``.
        ends: How many columns of the input are potentials.
        power_law: If given, the stock mean is added to it, and the Laplace method integrates the stock mean's
            parameters out under unit normal priors about their starting values, which are 0 for a ``LinearMean``.

    Attributes:
        centres: A 0, so that it is never empty, and then those starting values, flattened.
    """

    centres: Tensor

    def __init__(self, stock: Mean, edge_count: int, ends: int, power_law: PowerLawMean | None = None):
        super().__init__()
        self.stock = stock
        self.power_law = power_law
        self.edge_count = edge_count
        self.ends = ends
        if power_law is not None:
            if isinstance(stock, LinearMean):  # GPyTorch draws its weights at random, which can turn the laws uphill
                for parameter in stock.parameters():
                    parameter.data.zero_()
            stock.requires_grad_(False)
        starting_values = [parameter.detach().flatten() for parameter in stock.parameters()]
        self.register_buffer("centres", torch.cat([scalar(0.0)[None], *starting_values]))

    def forward(self, x: Tensor) -> Tensor:
        """``E x n x d`` inputs to ``E x n`` fluxes."""
        potentials, flux_factor, *_ = split(x, self.ends)
        value = self.stock(potentials) * flux_factor
        return value if self.power_law is None else value + self.power_law(x)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The ``E x n`` fluxes and their derivatives in the drop or in the end potentials."""
        potentials, flux_factor, *_ = split(x, self.ends)
        value, pull_back = torch.func.vjp(self.stock, potentials)[:2]
        (gradient,) = pull_back(torch.ones_like(value))
        value = value * flux_factor
        gradient = gradient * column(flux_factor)
        if self.power_law is None:
            return value, gradient

        power_value, power_gradient = self.power_law.value_and_gradient(x)
        gradient = torch.nn.functional.pad(gradient, (0, power_gradient.shape[-1] - self.ends))  # for the level
        return value + power_value, gradient + power_gradient

    def coefficients(self) -> dict[str, Coefficient]:
        """The parameters that the Laplace method integrates out: the power law's, and the stock mean's."""
        assert self.power_law is not None
        coefficients = self.power_law.coefficients()
        parameters = dict(self.stock.named_parameters())
        centres = self.centres[1:].split([parameter.numel() for parameter in parameters.values()])
        for (name, parameter), centre in zip(parameters.items(), centres, strict=False):
            shared = not self._is_per_edge(parameter)
            coefficient = Coefficient(parameter.view(-1), centre, std=scalar(1.0), trust_radius=1.0, shared=shared)
            coefficients[f"stock.{name}"] = coefficient
        return coefficients

    def features(self, x: Tensor) -> dict[str, Tensor]:
        """The mean's ``E x n x k`` derivatives in each coefficient."""
        assert self.power_law is not None
        features = self.power_law.features(x)
        for name, parameter in self.stock.named_parameters():
            features[f"stock.{name}"] = self._derivatives_in(name, parameter, x)
        return features

    def select(self, edge: int) -> StockMean:
        """A copy that holds one edge, and takes inputs without the edge dimension."""
        single = copy.deepcopy(self)
        is_batched = getattr(self.stock, "batch_shape", ()) or any(each.dim() > 2 for each in self.stock.parameters())
        if is_batched:
            single.stock.batch_shape = torch.Size()
            for parameter in single.stock.parameters():
                parameter.data = parameter[edge].clone()
        if self.power_law is not None:
            single.power_law = self.power_law.select(edge)
        return single

    def _derivatives_in(self, name: str, parameter: Tensor, x: Tensor) -> Tensor:
        """By central differences, which are exact for the stock means, since those are linear in their parameters."""
        potentials, flux_factor, *_ = split(x, self.ends)

        def fluxes_with(value: Tensor) -> Tensor:
            return torch.func.functional_call(self.stock, {name: value}, (potentials,)) * flux_factor

        # Entries that each move only their own edge can all move at once.
        directions = torch.ones_like(parameter) if self._is_per_edge(parameter) else torch.eye(parameter.numel()).to(x)
        steps = _DIFFERENCE * directions.view(-1, *parameter.shape)
        differences = [fluxes_with(parameter + step) - fluxes_with(parameter - step) for step in steps]
        return torch.stack(differences, -1) / (2 * _DIFFERENCE)

    def _is_per_edge(self, parameter: Tensor) -> bool:
        """Whether it has just one entry for each edge."""
        return parameter.shape[:1] == (self.edge_count,) and parameter.numel() == self.edge_count


def power_law_of(mean: PowerLawMean | StockMean) -> PowerLawMean:
    """The mean itself, or the power law to which a stock mean is added."""
    power_law = mean if isinstance(mean, PowerLawMean) else mean.power_law
    assert power_law is not None
    return power_law
