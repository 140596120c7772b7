"""BoTorch's posterior of a time series, whose ``q`` points are the frames of one run."""

import torch
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor

from gpgraph.analysis.prediction.outputs import as_posterior, checked_points, observed_noise
from gpgraph.data.arguments import check_positive
from gpgraph.inference.timed import TimePosterior
from gpgraph.linalg import gaussian
from gpgraph.utils.derivatives import up_to_order


def joint_in_time(
    fitted: TimePosterior, given: Tensor, sites: Tensor, observation_noise: bool | Tensor, period: float | None
) -> GPyTorchPosterior:
    """See :meth:`ConservedGraphGP.posterior`."""
    X = checked_points(fitted.problem, given)
    is_read = observation_noise is not False and observation_noise is not None
    if period is not None:
        check_positive(period, "period")
    means = []
    covariances = []
    count = X.shape[-2]
    unit = fitted.data.units.of(fitted.data.network, sites)[:, 0]
    with torch.set_grad_enabled(torch.is_grad_enabled() and X.requires_grad):
        for run in X.reshape(-1, *X.shape[-2:]):
            rows = fitted.frames_at(run, period)
            mean, covariance = fitted.joint(rows, sites, is_read)
            means.append(mean.mT)
            covariances.append(covariance.permute(1, 0, 3, 2).flatten(0, 1).flatten(1))
        mean, covariance = (torch.stack(parts).view(*X.shape[:-2], *parts[0].shape) for parts in (means, covariances))
        noise = observed_noise(fitted, sites, unit, mean, observation_noise) if is_read else X.new_zeros(())
        noise = noise + is_read * fitted.unknown_datum_variance(sites)[:, 0].repeat(count)
        sizes = covariance.detach().diagonal(dim1=-2, dim2=-1)
        root = gaussian.factorise(covariance, noise, sizes + 1e-9 * sizes.amax(-1, True) + 1e-30)
        return as_posterior(given, *(up_to_order(part, 2) for part in (mean, root * unit.repeat(count).unsqueeze(-1))))
