"""Normal distributions in users' units."""

from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor


class Normal(MultivariateNormal):
    """A multivariate normal that reports small variances as they are; GPyTorch rounds them up to 1e-10."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).clamp_min(0).expand_as(self.mean)


class MultitaskNormal(MultitaskMultivariateNormal):
    """A normal of ``q x m`` outputs, interleaved, that reports small variances as they are."""

    @property
    def variance(self) -> Tensor:
        variances = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return variances.unflatten(-1, self.event_shape).expand_as(self.mean)
