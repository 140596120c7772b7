"""BoTorch's transforms, for a model that must see physical values."""

import warnings

from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from torch import Tensor

from gpgraph.exceptions import DataWarning, InputError, listing


class Physical(inputs.InputTransform):
    """What a user's transform does besides changing the scale: it maps their ``X`` to the network's conditions.

    A part that rescales is undone at the end, so those after it still see the scale that they were written for.
    """

    def __init__(self, parts: list[inputs.InputTransform]):
        super().__init__()
        self.chain = inputs.ChainedInputTransform(**{f"part{place}": part for place, part in enumerate(parts)})
        for name in ("is_one_to_many", "transform_on_train", "transform_on_eval", "transform_on_fantasize"):
            setattr(self, name, getattr(self.chain, name))

    def forward(self, X: Tensor) -> Tensor:
        return self.transform(X)

    def transform(self, X: Tensor) -> Tensor:
        return self._through(X, "forward")

    def preprocess_transform(self, X: Tensor) -> Tensor:
        return self._through(X, "preprocess_transform")

    def _through(self, X: Tensor, method: str) -> Tensor:
        to_undo = []
        for part in self.to(X).chain.values():
            before = X
            X = getattr(part, method)(X)
            if isinstance(part, inputs.ReversibleInputTransform) and X is not before:
                to_undo.append((part, X.shape[-1]))
        for part, width in reversed(to_undo):
            if width != X.shape[-1]:
                raise InputError(f"Put {type(part).__name__} after the transforms that add or remove columns.")
            X = part.untransform(X)
        return X


def physical(transform: inputs.InputTransform | None, train_X: Tensor | None) -> Physical | None:
    """None if it only rescales. It has learned any bounds from ``train_X``."""
    if not isinstance(transform, inputs.InputTransform | None):
        raise InputError(f"input_transform must be a BoTorch InputTransform, not {type(transform).__name__}.")
    if transform is None or isinstance(transform, Physical):
        return transform
    parts = _parts(transform)
    warps = [x for x in parts if isinstance(x, inputs.ReversibleInputTransform)]
    _warn_of_unused([x for x in warps if not isinstance(x, inputs.AffineInputTransform)])
    while parts and parts[-1] in warps:
        parts.pop()
    if not parts:
        return None
    if not isinstance(train_X, Tensor):
        raise InputError(f"With an input_transform, train_X must be a tensor, not {type(train_X).__name__}.")
    found = Physical(parts).train()
    found(train_X.where(train_X.isfinite(), train_X.nanmean(-2, keepdim=True)))
    return found


def check_outcome_transform(transform: object) -> None:
    if not isinstance(transform, outcomes.OutcomeTransform | None):
        raise InputError(f"outcome_transform must be a BoTorch OutcomeTransform, not {type(transform).__name__}.")
    if transform is not None:
        _warn_of_unused([part for part in _parts(transform) if not isinstance(part, outcomes.Standardize)])


def _parts(transform: object) -> list:
    if isinstance(transform, inputs.ChainedInputTransform | outcomes.ChainedOutcomeTransform):
        return [part for link in transform.values() for part in _parts(link)]
    return [transform]


def _warn_of_unused(warps: list) -> None:
    """An affine transform needs no word, since the model scales its data itself."""
    if warps:
        names = listing(type(warp).__name__ for warp in warps)
        message = f"The transforms {names} are not used: flux is conserved in physical units alone."
        warnings.warn(message, DataWarning, stacklevel=4)
