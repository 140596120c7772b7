"""Refusing a derivative that autograd would get wrong."""

from typing import Any

import torch
from torch import Tensor

from gpgraph.base.errors import InputError


def up_to_order(values: Tensor, order: int) -> Tensor:
    """The same values, whose derivatives of a higher order raise an error."""
    return _Limited.apply(values, order, order) if values.requires_grad else values


class _Limited(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, left: int, order: int) -> Tensor:
        ctx.left, ctx.order = left, order
        ctx.save_for_backward(values)
        return values.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if not ctx.left:
            raise InputError(f"This has derivatives up to order {ctx.order}. For more, take differences of those.")
        if torch.is_grad_enabled():  # the next derivative then passes through here too
            gradient = gradient + 0 * _Limited.apply(*ctx.saved_tensors, ctx.left - 1, ctx.order)
        return gradient, None, None
