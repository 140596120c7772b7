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


def pipe_grid(seed, side=7, by_columns=1.0, by_place=0.0, own=0.12, prefix=""):
    """Square-root pipes whose conductances go with their diameter squared, their material, or a smooth field."""
    rng = np.random.default_rng(seed)
    names = [f"{prefix}v{k}" for k in range(side**2)]
    points = np.transpose(np.divmod(np.arange(side**2), side)) / (side - 1)
    pairs = [(k, k + 1) for k in range(side**2) if (k + 1) % side] + [(k, k + side) for k in range(side**2 - side)]
    edges = pd.DataFrame([(f"{prefix}e{k}", names[a], names[b]) for k, (a, b) in enumerate(pairs)])
    edges = edges.set_axis(["edge", "source", "target"], axis=1)
    of_material = {"iron": -0.4, "steel": 0.0, "plastic": 0.4}
    edges["diameter"] = 200 * rng.lognormal(0, 0.35, len(edges))
    edges["material"] = rng.choice(list(of_material), len(edges))
    is_boundary = np.isin(np.arange(side**2), [0, side - 1, side**2 // 2 - side // 2, side**2 - side, side**2 - 1])
    vertices = pd.DataFrame({"vertex": names, "boundary": is_boundary, "x": points[:, 0], "y": points[:, 1]})

    of_columns = 2 * np.log(edges.diameter / 200) + edges.material.map(of_material)
    of_place = np.sin(points[pairs].mean(1) @ rng.normal(0, 4, (2, 3)) + rng.uniform(0, 7, 3)).sum(1)
    log_conductance = by_columns * of_columns.to_numpy() + by_place * of_place + own * rng.standard_normal(len(edges))

    def graph(**columns):
        return gpgraph.FlowGraph.from_tables(edges.assign(**columns), vertices)

    plain = graph()
    boundary = pd.DataFrame(rng.random((16, 5)), columns=plain.boundary)
    heads, fluxes = Physics(plain, np.exp(log_conductance), "turbulent").solve(boundary)
    meters = edges.edge[edges.source.isin(plain.boundary) | edges.target.isin(plain.boundary)]
    gauges = heads[plain.inner[::6]][:10]
    read_heads = boundary[:10].join(gauges + 0.002 * rng.standard_normal(gauges.shape))
    read_fluxes = fluxes[meters][:10] + 0.004 * rng.standard_normal((10, len(meters)))
    return SimpleNamespace(
        edges=edges,
        vertices=vertices,
        graph=graph,
        of_material=of_material,
        log_conductance=log_conductance,
        true_fluxes=fluxes[10:],
        train=lambda on=plain: gpgraph.Snapshots(on, read_heads, read_fluxes),
        test=lambda on=plain: gpgraph.Snapshots(on, boundary[10:]),
    )
