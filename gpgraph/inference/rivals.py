"""Storage for a fit's rivals: the same modules as they are fitted under other hypotheses."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module


class Rivals(Module):
    """The states of all members, the fit's own first. A key of theirs is a buffer here, with a row for each member.

    Attributes:
        log_weights: Each member's log posterior probability, up to a constant.
    """

    log_weights: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("log_weights", torch.zeros(1, dtype=torch.float64))

    @property
    def count(self) -> int:
        """How many there are besides the fit itself."""
        return len(self.log_weights) - 1

    def keep(self, stacks: Mapping[str, Tensor], log_weights: Sequence[float] | Tensor) -> None:
        """Replace all that it holds."""
        self._modules.clear()
        self.log_weights = torch.as_tensor(log_weights).to(self.log_weights, copy=True)
        for key, stack in stacks.items():
            *path, leaf = key.split(".")
            owner: Module = self
            for name in path:
                if not hasattr(owner, name):
                    owner.add_module(name, Module())
                owner = getattr(owner, name)
            owner.register_buffer(leaf, stack.to(self.log_weights.device, copy=True))

    def clear(self) -> None:
        self.keep({}, [0.0])

    def state_of(self, member: int) -> dict[str, Tensor]:
        return {key: stack[member] for key, stack in self.named_buffers() if stack is not self.log_weights}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **options: Any) -> None:
        """Make room first, since the state may have any number of members."""
        stacks = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
        if "log_weights" in stacks:
            log_weights = stacks.pop("log_weights")
            self.keep(stacks, log_weights)
        super()._load_from_state_dict(state_dict, prefix, *args, **options)
