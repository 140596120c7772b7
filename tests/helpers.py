from types import SimpleNamespace

import numpy as np
import pandas as pd

import gpgraph
from gpgraph.datasets.physics import Physics


def graph_of(links, boundary, **edge_columns):
    """A graph from "a-b b-c", with edges e0, e1, ..."""
    source, target = zip(*(link.split("-") for link in links.split()), strict=True)
    edges = pd.DataFrame({"edge": [f"e{i}" for i in range(len(source))], "source": source, "target": target})
    names = sorted({*source, *target, *boundary})
    vertices = pd.DataFrame({"vertex": names, "boundary": [name in boundary for name in names]})
    return gpgraph.FlowGraph.from_tables(edges.assign(**edge_columns), vertices)


def imbalance(graph, fluxes, sources=0.0):
    """The largest net flux at an inner vertex over the RMS flux, summed by name and not by the package's operators."""
    edges, _ = graph.to_tables()
    net = pd.DataFrame(0.0, fluxes.index, graph.vertices)
    for edge in edges.itertuples():
        net[edge.source] += fluxes[edge.edge]
        net[edge.target] -= fluxes[edge.edge]
    return np.abs((net[graph.inner] - sources).to_numpy()).max() / np.sqrt((fluxes.to_numpy() ** 2).mean())


def central_difference(function, parameter, step=1e-4):
    """The slope of ``function()`` when all entries of the parameter move together."""
    values = []
    for move in (step, -2 * step):
        parameter.data += move
        values.append(function().item())
    parameter.data += step
    return (values[0] - values[1]) / (2 * step)


def rough_log(rows=30, seed=0, *, lasting=0.15, passing=0.1, common=0.1, datum=0.02, noise=0.002, boundary=0.0):
    """A looped network of square-root laws whose demands are estimates, with what a user holds and the truth."""
    graph = graph_of("r-a a-b b-c a-d d-c c-e e-f d-g g-f f-t", "rt", exponent=0.5)
    rng = np.random.default_rng(seed)
    physics = Physics(graph, 3 * rng.lognormal(0, 0.3, 10), "turbulent")
    level = pd.DataFrame({"r": rng.uniform(9, 11, rows), "t": rng.uniform(2, 3, rows)})
    believed = pd.DataFrame(-rng.uniform(0.1, 0.5, (rows, 7)), columns=graph.inner)
    factors = rng.lognormal(0, lasting, 7)
    sources = believed * factors * rng.normal(1, passing, (rows, 7)) * rng.normal(1, common, (rows, 1))
    heads, fluxes = physics.solve(level, sources)
    offsets = pd.Series(rng.normal(0, datum, 4), list("bdef"))
    read = (level + rng.normal(0, boundary, level.shape)).join(
        heads[offsets.index] + offsets + rng.normal(0, noise, (rows, 4))
    )
    meters = fluxes[["e0", "e9"]] + rng.normal(0, noise, (rows, 2))
    tables = {"potentials": read, "fluxes": meters, "sources": believed}
    held = gpgraph.Snapshots(graph, **tables)
    return SimpleNamespace(
        graph=graph,
        held=held,
        tables=tables,
        heads=heads,
        fluxes=fluxes,
        sources=sources,
        factors=factors,
        offsets=offsets,
    )


def imbalance_with_storage(graph, result):
    """The same for the fluxes at the edges' ends, with the result's sources and what its vertices store."""
    net = (result.sources - result.stored).reindex(columns=graph.vertices, fill_value=0.0)
    for edge in graph.to_tables()[0].itertuples():
        net[edge.source] -= result.fluxes_at_source[edge.edge]
        net[edge.target] += result.fluxes_at_target[edge.edge]
    return np.abs(net[graph.inner].to_numpy()).max() / np.sqrt((result.fluxes.to_numpy() ** 2).mean())


def error_of(found, true):
    """The relative RMS error, of arrays or of tables with the same columns."""
    if isinstance(found, pd.DataFrame) and isinstance(true, pd.DataFrame):
        found = found[true.columns]
    return np.linalg.norm(np.asarray(found) - np.asarray(true)) / np.linalg.norm(np.asarray(true))


def share_inside(found, std, true):
    """Of the 95% bands."""
    return np.mean(np.asarray(abs(found - true) <= 1.96 * std))


def flux_change(coefficient, feature, change):
    """The ``E x n`` change of flux that a feature promises for a change of its coefficient."""
    return feature @ change if coefficient.shared else (feature * change.reshape(len(change), 1, -1)).sum(-1)
