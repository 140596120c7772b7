r"""What a tangent misses of the sources' random errors.

They move an edge's flux :math:`q` by :math:`\delta`, and a law with the exponent :math:`p = 1 / n` answers with a drop
that goes with :math:`(q + \delta)^n`. As an error of the law's flux, what is beyond the tangent in that is

.. math:: q \left( \frac{(1 + \delta / q)^n - 1}{n} - \frac{\delta}{q} \right).

It is small unless the flow may turn, but then it dwarfs the noise of precise sensors. A fit that did not allow for it
would bend its laws and errors to those few rows, and new rows would raise alarms.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from gpgraph.data.columns import split
from gpgraph.flow.tangent import Tangent
from gpgraph.inference.error_groups import Group, load_covariance, loads_of
from gpgraph.laws.mean import PowerLawMean
from gpgraph.linalg.covariance import LawCovariance
from gpgraph.linalg.variances import state_variance

_NODE = 3**0.5  # of the three-point Gauss-Hermite rule, whose outer nodes each have the weight 1 / 6
_LEAST_FLUX = 1e-4  # scaled; about where a law becomes straight
_NEGLIGIBLE = 3e-3  # a scaled error of the total source, whose square is below the least noise


@torch.no_grad()
def remainder_variances(
    tangent: Tangent,
    groups: Mapping[str, Group],
    stds: Mapping[str, Tensor],
    mean: PowerLawMean,
    inputs: Tensor,
    fluxes: Tensor,
    shares: Tensor | float = 1.0,
) -> Tensor | None:
    """The ``E x n`` mean squares of that remainder, or None if there is none to speak of.

    Args:
        tangent: The network in ``n`` snapshots.
        groups: The errors of their conditions. Only the random ones without a value count.
        stds: The groups' prior standard deviations.
        mean: Has the laws' exponents.
        inputs: The laws' ``E x n x d`` inputs.
        fluxes: ``E x n``.
        shares: As in :class:`Conditions`. The remainder has a mean, which averaging rows does not lessen.
    """
    held = {name: group for name, group in groups.items() if group.value is None and not group.systematic}
    roots = {name: group.pattern * stds[name] / shares**0.5 for name, group in held.items()}
    power = 1 / mean.edge_exponent.unsqueeze(-1)
    if all(root.abs().sum(0).max() < _NEGLIGIBLE for root in roots.values()) or (power == 1).all():
        return None

    network = tangent.network
    exact = torch.zeros_like(fluxes).unsqueeze(-1)
    of_loads = load_covariance(held, roots, loads_of(held, network), fluxes.shape[1], rank=1)
    variances = state_variance(tangent, LawCovariance(exact[..., 0], exact, exact).with_loads(of_loads))
    size = fluxes.abs().clamp_min(_LEAST_FLUX)
    change = _NODE * variances[network.vertex_count :][: network.edge_count].sqrt() / size

    moved = 1 + torch.stack([change, -change])
    remainders = size * ((moved.sign() * moved.abs() ** power - 1) / power - (moved - 1))
    is_open = split(inputs, mean.ends).flux_factor > 1e-6
    squared_mean = (remainders.sum(0) / 6).square()
    mean_square = remainders.square().sum(0) / 6
    return (squared_mean + shares * (mean_square - squared_mean)) * is_open
