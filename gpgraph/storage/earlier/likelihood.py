"""Up to format 4, the model gave its likelihood a ``marginal`` of its own, and that was pickled with it."""

from typing import Any

from gpytorch.likelihoods import GaussianLikelihood


class Marginal:
    """Hands on to the likelihood's class. A model's likelihood is rid of it; one that was pickled alone keeps it."""

    likelihood: GaussianLikelihood

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return type(self.likelihood).marginal(self.likelihood, *args, **kwargs)
