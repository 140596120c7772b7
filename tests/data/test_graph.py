import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import graph_of

from gpgraph import FlowGraph, InputError

EDGES = pd.DataFrame({"edge": ["p", "q"], "source": ["a", "b"], "target": ["b", "c"]})
VERTICES = pd.DataFrame({"vertex": ["a", "b", "c"], "boundary": [1, 0, 1]})


def test_operators_follow_the_sign_convention():
    graph = graph_of("a-b c-b a-b", "ac")
    u, f = np.array([5.0, 3.0, 4.0]), np.array([1.0, 10.0, 100.0])
    assert (graph.incidence @ u).tolist() == [2, 1, 2]
    assert (graph.gradient @ u).tolist() == [-2, -1, -2]
    assert (graph.divergence @ f).tolist() == [101, -111, 10]


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_networkx_round_trip_keeps_any_hashable_name_and_attributes(kind):
    names = [(0, 1), 7, "7", frozenset({2}), 2.5]
    G = kind()
    nx.add_path(G, names, conductance=2.0, material="iron")
    G.nodes[7]["pos"] = (3.0, 4.0)
    graph = FlowGraph.from_networkx(G, boundary=[2.5, (0, 1)])
    assert graph.vertices == names
    assert graph.boundary == [2.5, (0, 1)]
    assert graph.edges == list(G.edges)
    again = FlowGraph.from_networkx(graph.to_networkx())
    assert (again.vertices, again.edges, set(again.boundary)) == (names, graph.edges, {2.5, (0, 1)})
    assert (again.incidence != graph.incidence).nnz == 0
    edges, vertices = again.to_tables()
    assert set(edges.material) == {"iron"}
    assert (vertices.x[1], vertices.y[1]) == (3, 4)


def test_parallel_edges_survive_networkx():
    graph = FlowGraph.from_networkx(graph_of("a-b a-b b-a b-c", "ac").to_networkx())
    assert sorted(graph.edges) == ["e0", "e1", "e2", "e3"]


def test_the_graph_does_not_follow_later_changes_to_the_tables():
    edges = EDGES.assign(length=[1.0, 2.0])
    graph = FlowGraph.from_tables(edges, VERTICES)
    edges.loc[0, "length"] = 9.0
    assert graph.to_tables()[0].length.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("edges", "vertices", "message"),
    [
        (EDGES.drop(columns="target"), VERTICES, "lacks the columns 'target'"),
        (EDGES.assign(edge="p"), VERTICES, "repeat the names 'p'"),
        (EDGES, VERTICES.assign(vertex=["a", "b", "b"]), "repeat the names 'b'"),
        (EDGES.assign(target=["b", "z"]), VERTICES, "edges 'q' names 'z'"),
        (EDGES.assign(target=["b", None]), VERTICES, "'q' have no target"),
        (EDGES.assign(target="b"), VERTICES, "'q' are self-loops"),
        (EDGES[:1], VERTICES.assign(boundary=[0, 0, 1]), "'a', 'b' have no path"),
        (EDGES, VERTICES.assign(boundary=0), "have no path"),
        (EDGES, VERTICES.assign(boundary=["yes", "maybe", "no"]), "neither for 'b'"),
        (EDGES.assign(conductance=[1, -1]), VERTICES, "edges 'q' is not positive"),
        (EDGES.assign(conductance=[np.inf, 1]), VERTICES, "infinite value in row 'p'"),
        (EDGES.assign(conductance=[1, "wide"]), VERTICES, "'wide', not a number, in row 'q'"),
        (EDGES.assign(edge=["p", None]), VERTICES, "Rows 1 of edges have no name"),
        (EDGES[:0], VERTICES, "no edges"),
        (EDGES.to_numpy(), VERTICES, "must be a DataFrame"),
    ],
)
def test_bad_tables_are_refused_by_name(edges, vertices, message):
    with pytest.raises(InputError, match=message):
        FlowGraph.from_tables(edges, vertices)
