"""Any GPyTorch mean as the edges' mean."""

from __future__ import annotations

import copy

import torch
from gpytorch.means import LinearMean, Mean
from torch import Tensor

from gpgraph.data.columns import column, split
from gpgraph.laws.mean import Coefficient, PowerLawMean
from gpgraph.laws.priors import scalar


class StockMean(Mean):
    """Gives a stock mean the interface of :class:`PowerLawMean`.

    Args:
        stock: Maps ``E x n x d`` inputs to ``E x n`` fluxes.
        edge_count: ``E``.
        ends: How many columns of the input are potentials.
        power_law: If given, the stock mean is added to it, and the Laplace method integrates the stock mean's
            parameters out under unit normal priors about their starting values, which are 0 for a ``LinearMean``.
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
        self.register_buffer(
            "centres", torch.cat([scalar(0.0)[None], *(p.detach().flatten() for p in stock.parameters())])
        )

    def forward(self, x: Tensor) -> Tensor:
        potentials, factor, *_ = split(x, self.ends)
        return self.stock(potentials) * factor + (0 if self.power_law is None else self.power_law(x))

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        potentials, factor, *_ = split(x, self.ends)
        value, pull_back = torch.func.vjp(self.stock, potentials)[:2]
        value, gradient = value * factor, pull_back(torch.ones_like(value))[0] * column(factor)
        if self.power_law is None:
            return value, gradient
        power, power_gradient = self.power_law.value_and_gradient(x)
        return value + power, gradient + power_gradient

    def coefficients(self) -> dict[str, Coefficient]:
        assert self.power_law is not None
        found = self.power_law.coefficients()
        named = dict(self.stock.named_parameters())
        centres = self.centres[1:].split([parameter.numel() for parameter in named.values()])
        for (name, parameter), centre in zip(named.items(), centres, strict=False):
            found[f"stock.{name}"] = Coefficient(
                parameter.view(-1), centre, scalar(1.0), 1.0, not self._is_per_edge(parameter)
            )
        return found

    def features(self, x: Tensor) -> dict[str, Tensor]:
        assert self.power_law is not None
        found = self.power_law.features(x)
        (potentials, factor, *_) = split(x, self.ends)
        for name, parameter in self.stock.named_parameters():

            def moved(value: Tensor, name: str = name) -> Tensor:
                return torch.func.functional_call(self.stock, {name: value}, (potentials,)) * factor

            steps = (
                torch.ones_like(parameter)[None] if self._is_per_edge(parameter) else torch.eye(parameter.numel()).to(x)
            )
            # Central differences are exact for the stock means, which are linear in their parameters.
            columns = [
                moved(parameter + step) - moved(parameter - step) for step in 1e-3 * steps.view(-1, *parameter.shape)
            ]
            found[f"stock.{name}"] = torch.stack(columns, -1) / 2e-3
        return found

    def select(self, edge: int) -> StockMean:
        """A copy that holds one edge, and takes inputs without the edge dimension."""
        single = copy.deepcopy(self)
        if getattr(self.stock, "batch_shape", ()) or any(p.dim() > 2 for p in self.stock.parameters()):
            single.stock.batch_shape = torch.Size()
            for parameter in single.stock.parameters():
                parameter.data = parameter[edge].clone()
        if self.power_law is not None:
            single.power_law = self.power_law.select(edge)
        return single

    def _is_per_edge(self, parameter: Tensor) -> bool:
        return parameter.shape[:1] == (self.edge_count,) == (parameter.numel(),)


def power_law_of(mean: PowerLawMean | StockMean) -> PowerLawMean:
    found = mean if isinstance(mean, PowerLawMean) else mean.power_law
    assert found is not None
    return found
