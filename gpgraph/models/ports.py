"""A model of a subdomain that is known only at its ports."""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from gpgraph.data import tables
from gpgraph.data.graph import FlowGraph
from gpgraph.data.snapshots import Snapshots
from gpgraph.exceptions import InputError, listing
from gpgraph.models.conserved_graph_gp import ConservedGraphGP
from gpgraph.models.fitting import fit_quietly
from gpgraph.models.objectives import warn_of_problems
from gpgraph.steady.inference import SteadyInference

_OF_SNAPSHOTS = ("potentials_std", "inflows_std", "times", "period", "start", "runs", "mean_flows")
_MOST_LINKS = 200  # between the ports' inner ends
INSIDES = ("stubs", "hub", "layer")


def fit_ports(
    potentials: pd.DataFrame, inflows: pd.DataFrame, *, insides: Sequence[str] = INSIDES, **options: Any
) -> ConservedGraphGP:
    """Learn a subdomain whose inside is not known, from the potentials at its ports and the flux into each.

    A small graph stands in for the inside. Each candidate is fitted, and the one with the most evidence is kept.

    Args:
        potentials: A row for each snapshot and a column for each port. The columns become ``model.graph.boundary``.
        inflows: What enters at each port. NaN or a missing column means not measured.
        insides: The candidates. ``"stubs"`` has an edge behind each port, and one between each pair of their inner
            ends. ``"hub"`` also joins those ends to one vertex in the middle, and ``"layer"`` puts a second such
            graph behind the first.
        options: ``potentials_std, inflows_std, times, period, start, runs`` and ``mean_flows``, as in
            :class:`Snapshots`, and those of :func:`fit`.
    """
    model = fit_ports_quietly(potentials, inflows, insides=insides, **options)
    warn_of_problems(model)
    return model


def fit_ports_quietly(
    potentials: pd.DataFrame, inflows: pd.DataFrame, *, insides: Sequence[str] = INSIDES, **options: Any
) -> ConservedGraphGP:
    ports = tables.as_table(potentials, "potentials").columns.tolist()
    tables.require_unique(ports, "The columns of potentials")
    if len(ports) < 2:
        raise InputError(f"A subdomain needs at least two ports, but potentials has the columns {listing(ports)}.")
    if isinstance(insides, str) or not insides or not set(insides) <= set(INSIDES):
        raise InputError(f"insides must list some of {listing(INSIDES)}, not {insides!r}.")
    given = {name: options.pop(name) for name in _OF_SNAPSHOTS if name in options}
    links = _links(Snapshots(_stand_in(ports, [], "stubs"), potentials, inflows=inflows, **given))
    models = [
        fit_quietly(Snapshots(_stand_in(ports, links, inside), potentials, inflows=inflows, **given), **options)
        for inside in insides
    ]
    best = max(models, key=lambda model: model.report.objective if model.report else 0.0)
    if isinstance(best.inference, SteadyInference) and len(best.train_X) > 1:
        # The evidence takes the graph as true, and a stand-in is not. Left-out snapshots show by how much.
        error, std = best.inference.member().evidence.left_out()
        best.inference.band_factor *= max(1.0, float((error / std).square().mean().sqrt()))
    return best


def _links(data: Snapshots) -> list[tuple[int, int]]:
    """All pairs of ports; of many ports, those between which a linear network would conduct most."""
    ports = data.graph.boundary
    pairs = list(combinations(range(len(ports)), 2))
    most = max(_MOST_LINKS, 2 * len(ports))
    if len(pairs) <= most:
        return pairs

    # Non-negative least squares for each pair's conductance, by its normal equations.
    incidence = np.subtract(*np.eye(len(ports))[np.transpose(pairs)])
    heads = data.potentials[ports].to_numpy()
    inflows = data.inflows.reindex(columns=ports).to_numpy()
    is_read = np.isfinite(inflows) & np.isfinite(heads).all(1, keepdims=True)
    drops = np.nan_to_num(heads) @ incidence.T
    seen = is_read.astype(float)
    gram = sum(np.outer(row, row) * (incidence * read @ incidence.T) for row, read in zip(drops, seen, strict=True))
    factor = np.linalg.cholesky(gram + (1e-8 * np.mean(np.diag(gram)) or 1.0) * np.eye(len(pairs)))
    wanted = solve_triangular(factor, (drops * (np.where(is_read, inflows, 0.0) @ incidence.T)).sum(0), lower=True)
    conductances = nnls(factor.T, wanted, maxiter=30 * len(pairs))[0]
    return [pairs[place] for place in np.sort(np.argsort(-conductances, kind="stable")[:most])]


def _stand_in(ports: list[Hashable], links: list[tuple[int, int]], inside: str) -> FlowGraph:
    """A linear network acts at its ports as a complete graph does. A stub takes the loss of one port's own flux."""
    mark = "~" * (1 + max(len(text) - len(text.lstrip("~")) for text in map(str, ports)))  # so no name is a port's
    rows = []
    vertices = list(ports)
    behind = ports
    for layer in "ab" if inside == "layer" else "a":
        front = behind
        behind = [f"{mark}{layer}{number}" for number in range(len(ports))]
        rows += [(f"stub {layer}{n}", *ends) for n, ends in enumerate(zip(front, behind, strict=True))]
        rows += [(f"link {layer}{m}-{n}", behind[m], behind[n]) for m, n in links]
        vertices += behind
    if inside == "hub":
        rows += [(f"spoke {number}", end, f"{mark}hub") for number, end in enumerate(behind)]
        vertices.append(f"{mark}hub")
    edges = pd.DataFrame(rows, columns=["edge", "source", "target"], dtype=object)
    return FlowGraph(edges, pd.DataFrame({"vertex": pd.Series(vertices, dtype=object)}), ports)
