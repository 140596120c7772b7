"""Random numbers that are the same on every device."""

import numpy as np
import torch
from torch import Tensor


class RandomNumbers:
    def __init__(self, seed: list[int]):
        self.generator = np.random.default_rng(seed)

    def normal(self, *shape: int) -> Tensor:
        return torch.tensor(self.generator.standard_normal(shape))

    def shares(self, count: int) -> np.ndarray:
        """Uniform numbers, one from each of ``count`` equal parts of the unit interval, in a random order."""
        return (self.generator.permutation(count) + self.generator.random(count)) / count
