"""Random numbers that are the same on every device."""

import numpy as np
import torch
from torch import Tensor


class RandomNumbers:
    """A seeded NumPy generator, as torch's own give other numbers on a GPU than on the CPU."""

    def __init__(self, seed: list[int]):
        self.generator = np.random.default_rng(seed)

    def normal(self, *shape: int) -> Tensor:
        """Standard normal numbers in float64, on the default device."""
        return torch.tensor(self.generator.standard_normal(shape))

    def shares(self, count: int) -> np.ndarray:
        """Stratified uniform numbers: one from each of ``count`` equal parts of the unit interval, in random order."""
        return (self.generator.permutation(count) + self.generator.random(count)) / count
