"""Trends in the log conductance that edges share: with their columns, and from place to place."""

import gpytorch
import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor
from torch.nn import Parameter

from gpgraph.data import features
from gpgraph.data.layout import Layout
from gpgraph.exceptions import InputError
from gpgraph.laws.priors import add_positive, positive, scalar
from gpgraph.linalg import gaussian

_FIRST_SCALE = 0.25
_USUAL_SCALE = 0.1  # the median of the hyperprior
_ROUGH_GUESS = 0.5  # a stated error of a log conductance; a better guess leaves less to any trend, in proportion
_INDUCING_EDGES = 64


class Trend(gpytorch.Module):
    """A sum of functions of an edge, in groups that each have a learned prior scale.

    Args:
        parts: The ``E x k`` values of each group's functions.

    Attributes:
        basis: All of those side by side.
        group: The group of each of its columns.
        weights: The columns' weights.
        is_on: Whether the laws have it.
    """

    basis: Tensor
    group: Tensor
    is_on: Tensor

    def __init__(self, parts: list[Tensor]):
        super().__init__()
        widths = torch.tensor([part.shape[1] for part in parts])
        self.register_buffer("basis", torch.cat(parts, 1), persistent=False)
        self.register_buffer("group", torch.repeat_interleave(widths), persistent=False)
        self.register_buffer("is_on", torch.tensor(False))
        self.weights = Parameter(self.basis.new_zeros(len(self.group)), requires_grad=False)
        add_trend_scales(self, "spread", len(parts))

    def effect(self) -> Tensor:
        """What it adds to each edge's log conductance."""
        return self.basis @ self.weights

    def std(self) -> Tensor:
        """The prior standard deviation of each of the ``weights``."""
        return positive("spread", self)[self.group]


class KernelTrend(Trend):
    """A GP over the edges' features with the user's ``kernel``, through a few inducing edges.

    Args:
        kernel: Its parameters are hyperparameters of the model.
        inputs: The ``E x d`` encoded features.
        units: The ``E x 1`` factors on the trend.
    """

    inputs: Tensor
    points: Tensor
    units: Tensor

    def __init__(self, kernel: Kernel, inputs: Tensor, units: Tensor):
        points = inputs[features.spread_out(inputs.numpy(force=True), _INDUCING_EDGES)]
        super().__init__([inputs.new_zeros(len(inputs), len(points))])
        self.kernel = kernel
        for name, value in {"inputs": inputs, "points": points, "units": units}.items():
            self.register_buffer(name, value, persistent=False)
        self.register_buffer("basis", self.present_basis().detach())  # saved, as it lags behind the kernel

    def present_basis(self) -> Tensor:
        """Differentiable in the kernel's parameters."""
        return self.units * nystrom_features(self.kernel, self.points, self.inputs)

    @torch.no_grad()
    def follow_kernel(self) -> Tensor:
        """Take the kernel's present basis, with the weights that best keep the effect. Returns what is lost of that."""
        basis = self.present_basis()
        before = self.effect()
        if not basis.equal(self.basis):
            factor = gaussian.factorise(basis.mT @ basis, scalar(1e-4))
            self.basis = basis
            self.weights.copy_(gaussian.solve(factor, before @ basis))
        return before - self.effect()


def add_trend_scales(module: gpytorch.Module, name: str, count: int) -> None:
    """Register the learned prior scales of so many columns or fields."""
    add_positive(module, name, start=_USUAL_SCALE, least=1e-3, log_std=2.0, size=count)
    getattr(module, f"raw_{name}").data.copy_(scalar(_FIRST_SCALE).log())


def contrasts(
    layout: Layout, columns: list[features.Column], of_kernel: KernelTrend | None
) -> tuple[pd.DataFrame, Tensor]:
    """Some values of each column, and for each the change of the mean basis if all edges had it, and kept the rest."""
    cells = [features.cells_of(layout, column)[~layout.active] for column in columns]
    units = trend_units(layout)[torch.tensor(~layout.active)]
    encoders = [column.basis if of_kernel is None else column.inputs for column in columns]
    encoded = [torch.tensor(encode(own)) for encode, own in zip(encoders, cells, strict=True)]

    def mean_basis(parts: list[Tensor]) -> Tensor:
        basis = torch.cat(parts, 1)
        if of_kernel is not None:
            basis = nystrom_features(of_kernel.kernel, of_kernel.points, basis)
        return (units * basis).mean(0)

    usual = mean_basis(encoded)
    labels = []
    changes = []
    for place, column in enumerate(columns):
        values = column.examples(cells[place])
        for value, row in zip(values, torch.tensor(encoders[place](values)), strict=True):
            labels.append((column.name, value))
            changes.append(mean_basis([*encoded[:place], row.expand_as(encoded[place]), *encoded[place + 1 :]]) - usual)
    return pd.DataFrame(labels, columns=["column", "value"], dtype=object), torch.stack(changes)


def nystrom_features(kernel: Kernel, points: Tensor, inputs: Tensor) -> Tensor:
    """``E x k`` functions of the inputs whose sum, with standard normal weights, has nearly that kernel."""
    both = to_dense(kernel(points, torch.cat([points, inputs])))
    among_points, to_inputs = both.split([len(points), len(inputs)], -1)
    jitter = 1e-6 * among_points.diagonal().mean() * torch.eye(len(points)).to(both)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(among_points + jitter), to_inputs, upper=False).mT


def trends_of(layout: Layout, columns: list[features.Column], kernel: Kernel | None) -> dict[str, Trend]:
    """Those that a graph allows, by the names of their terms."""
    units = trend_units(layout)
    trends: dict[str, Trend] = {}
    if kernel is not None:
        if not columns:
            raise InputError("feature_covar_module needs features, and the edges have no column that could be one.")
        trends["features"] = KernelTrend(kernel, kernel_inputs(layout, columns), units)
    elif columns:
        trends["features"] = Trend([units * part for part in column_bases(layout, columns)])
    fields = features.fields_of(layout)
    if fields:
        trends["space"] = Trend([units * part for part in field_bases(layout, fields)])
    return trends


def trend_units(layout: Layout) -> Tensor:
    """``E x 1``: how much of a trend each edge takes. A pump takes none."""
    shares = np.nan_to_num(layout.laws.conductance_std / _ROUGH_GUESS, nan=1.0).clip(max=1)
    return torch.tensor(shares * ~layout.active).unsqueeze(-1)


def column_bases(layout: Layout, columns: list[features.Column]) -> list[Tensor]:
    return [torch.tensor(column.basis(features.cells_of(layout, column))) for column in columns]


def kernel_inputs(layout: Layout, columns: list[features.Column]) -> Tensor:
    return torch.tensor(np.hstack([column.inputs(features.cells_of(layout, column)) for column in columns]))


def field_bases(layout: Layout, fields: list[features.Field]) -> list[Tensor]:
    return [torch.tensor(field.basis(features.middles_of(layout))) for field in fields]
