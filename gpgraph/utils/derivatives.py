"""Refusing a derivative that autograd would get wrong, and lending those that it gets right to ``torch.func``."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gpgraph.exceptions import InputError

Function = Callable[..., Sequence[Tensor]]


def up_to_order(values: Tensor, order: int) -> Tensor:
    """The same values, whose derivatives of a higher order raise an error."""
    return _Limited.apply(values, order, order) if values.requires_grad else values


class _Limited(torch.autograd.Function):
    """The identity, which counts the derivatives that are ``left`` of the ``order`` allowed."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, left: int, order: int) -> Tensor:
        ctx.left = left
        ctx.order = order
        ctx.save_for_backward(values)
        return values.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if not ctx.left:
            raise InputError(f"This has derivatives up to order {ctx.order}. For more, take differences of those.")
        if torch.is_grad_enabled():  # the next derivative then passes through here too
            gradient = gradient + 0 * _Limited.apply(*ctx.saved_tensors, ctx.left - 1, ctx.order)
        return gradient, None, None


def is_transformed(value: Any) -> bool:
    """Whether it is a tensor inside ``torch.func``'s ``grad``, ``jacrev`` or ``vmap``."""
    return isinstance(value, Tensor) and torch.func.debug_unwrap(value) is not value


def outside_transforms(function: Function, *inputs: Tensor) -> tuple[Tensor, ...]:
    """``function(*inputs)`` on unwrapped tensors, which the compiled solvers need.

    ``torch.func`` gets its derivatives from ordinary autograd, and ``vmap`` becomes a loop.
    """
    return _Outside.apply(function, *inputs)


class _Outside(torch.autograd.Function):
    """A function that runs below ``torch.func``'s transforms. Its backward pass is such a function too."""

    @staticmethod
    def forward(function: Function, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(output.detach() for output in function(*inputs))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        pull_back = partial(_pulled_back, ctx.function, len(ctx.saved_tensors))
        return None, *_Outside.apply(pull_back, *ctx.saved_tensors, *gradients)

    @staticmethod
    def vmap(info: Any, dims: tuple, function: Function, *inputs: Tensor) -> tuple[tuple[Tensor, ...], int]:
        entries = []
        for entry in range(info.batch_size):
            sliced = [x if dim is None else x.select(dim, entry) for x, dim in zip(inputs, dims[1:], strict=True)]
            entries.append(_Outside.apply(function, *sliced))
        outputs = tuple(map(torch.stack, zip(*entries, strict=True)))
        return outputs, 0  # the batch is their first dimension


@torch.enable_grad()
def _pulled_back(function: Function, count: int, *arguments: Tensor) -> tuple[Tensor, ...]:
    """The vector-Jacobian product, as a function of the first ``count`` arguments and of the outputs' gradients."""
    inputs = [each if each.requires_grad else each.detach().requires_grad_() for each in arguments[:count]]
    gradients = arguments[count:]
    return torch.autograd.grad(function(*inputs), inputs, gradients, create_graph=True, materialize_grads=True)
