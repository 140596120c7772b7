"""A flow's derivatives in its conditions."""

from torch import Tensor
from torch.utils._pytree import tree_map_only

from gpgraph.data.scaled import Conditions
from gpgraph.flow.newton import Flow
from gpgraph.flow.tangent import Tangent
from gpgraph.laws.balance import Balance, FluxLaws
from gpgraph.utils.derivatives import up_to_order


def differentiable(laws: FluxLaws, conditions: Conditions, flow: Flow) -> tuple[Tensor, Tensor]:
    """The flow's potentials and fluxes, with their first and second derivatives in the conditions.

    This is implicit differentiation: each Newton step from the solution, with the solution's tangent, makes one more
    order of derivative right. Terms ``x - x.detach()`` are 0, and carry only the derivatives.
    """
    if not any(part is not None and part.requires_grad for part in (conditions.potentials, conditions.factors)):
        return flow.potentials, flow.fluxes
    network = conditions.network
    imposed = conditions.potentials
    potentials = flow.potentials + (imposed - imposed.detach())

    tangent = None
    for _ in range(2):
        response = Balance(laws, conditions).respond(potentials, flow.modes)[1]
        if tangent is None:
            tangent = Tangent.of(network, tree_map_only(Tensor, Tensor.detach, response))
        excess = response.excess(network, conditions.sources)
        step = -tangent.solve((excess - excess.detach()).unsqueeze(-1))
        potentials = potentials + step[..., 0]
        fluxes = response.fluxes + tangent.flux_change(step)[..., 0]

    fluxes = flow.fluxes + (fluxes - fluxes.detach())
    return up_to_order(potentials, 2), up_to_order(fluxes, 2)
