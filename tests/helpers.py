import numpy as np
import pandas as pd

import gpgraph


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
