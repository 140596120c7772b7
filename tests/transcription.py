"""The paper's equations for the hidden fluxes and the objective, written out with dense matrices.

Observed edges are given, and one vertex is grounded where they enclose the rest. The final objective is derived from
the line before it in the paper, whose own statement of it has misprints.
"""

import torch


def objective_and_fluxes(incidence, inner, observed, potentials, observed_fluxes, log_ell, log_noise, pairs=False):
    """``incidence`` is the paper's D_0, ``potentials`` V x N, and ``observed_fluxes`` E_obs x N."""
    edges, count = len(incidence), potentials.shape[1]
    hidden = [edge for edge in range(edges) if edge not in observed]
    eye = torch.eye(count, dtype=torch.float64)
    K = []
    for edge in range(edges):
        ends = potentials[incidence[edge].nonzero()[:, 0]]
        x = ends.T if pairs else (incidence[edge] @ potentials)[:, None]
        K.append(torch.exp(-(x[:, None] - x[None]).square().sum(-1) / log_ell[edge].exp()) + log_noise.exp() * eye)

    K_hat = torch.block_diag(*(K[edge].inverse() for edge in hidden))
    D_hat = torch.kron(incidence[hidden][:, inner[1:]].contiguous(), eye)
    b = (-incidence[observed][:, inner[1:]].T @ observed_fluxes).flatten()
    spread = K_hat.inverse() @ D_hat
    multipliers = torch.linalg.solve(D_hat.T @ spread, b)
    total = b @ multipliers + sum(block.logdet() for block in K)
    total = total + sum(F @ torch.linalg.solve(K[edge], F) for edge, F in zip(observed, observed_fluxes, strict=True))
    fluxes = torch.zeros(edges, count, dtype=torch.float64)
    fluxes[hidden], fluxes[observed] = (spread @ multipliers).detach().view(-1, count), observed_fluxes
    return total, fluxes


def for_model(model, datum=0.0):
    """The transcription at a model's parameters: its objective and fluxes, and the leaves to differentiate in."""
    graph = model.graph
    leaves = [
        value.detach().clone().requires_grad_()
        for value in (
            model.inference.potentials,
            model.covar_module.raw_lengthscale.flatten(),
            model.likelihood.noise.log(),
        )
    ]
    arguments = (
        torch.tensor(graph.gradient.toarray()),
        [graph.vertices.index(vertex) for vertex in graph.inner],
        [graph.edges.index(name) for _, name in model.sensors],
        leaves[0] + datum,
        model.train_targets.T / model.inference.data.units.flux,
    )
    return *objective_and_fluxes(*arguments, *leaves[1:], pairs=model.edge_input == "potentials"), leaves
