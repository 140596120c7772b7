"""Random maps against their exact geometry.

Their points lie on a small lattice, so that traces often abut, overlap, repeat, close, cross themselves and run along
the outline. The reference cuts them up in fractions, and both networks must pass the same flow from left to right.
"""

import json
from fractions import Fraction
from itertools import combinations, pairwise

import numpy as np
import pytest

import gpgraph
from gpgraph import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
WIDTH = 6
OUTLINE = [(0, 0), (WIDTH, 0), (WIDTH, WIDTH), (0, WIDTH), (0, 0)]
HOLE = [(1, 2), (3, 2), (3, 4), (1, 4), (1, 2)]


def random_traces(rng):
    """Each is a list of lines."""

    def line():
        points = [tuple(point) for point in rng.integers(-1, WIDTH + 2, (rng.integers(2, 5), 2)).tolist()]
        return [*points, points[0]] if len(points) > 2 and rng.random() < 0.3 else points

    traces = [[line() for _ in range(rng.choice([1, 1, 2]))] for _ in range(rng.integers(2, 6))]
    height = int(rng.integers(0, WIDTH + 1))
    traces += [[[(-1, height), (4, height)]], [[(2, height), (WIDTH, height)]]][: rng.integers(3)]
    return traces + [[traces[0][0][::-1]]] * (rng.random() < 0.3)


def cross(origin, first, second):
    return (first[0] - origin[0]) * (second[1] - origin[1]) - (first[1] - origin[1]) * (second[0] - origin[0])


def meetings(one, other):
    before, after = cross(*other, one[0]), cross(*other, one[1])
    if before == after:  # parallel
        points = [*one, *other] if before == 0 else []
    else:
        share = Fraction(before, before - after)
        points = [tuple(start + share * (end - start) for start, end in zip(*one, strict=True))]
    return [point for point in points if min(one) <= point <= max(one) and min(other) <= point <= max(other)]


def exact_flow(traces, apertures, has_hole):
    steps = [(step, b) for trace, b in zip(traces, apertures, strict=True) for x in trace for step in pairwise(x)]
    steps += [(step, 0) for ring in (OUTLINE, HOLE) for step in pairwise(ring)]
    cuts = {step: set(step) for step, _ in steps if step[0] != step[1]}
    for pair in combinations(cuts, 2):
        points = meetings(*pair)
        for step in pair:
            cuts[step].update(points)

    widest = {}
    for step, aperture in steps:
        for piece in pairwise(sorted(cuts.get(step, ()))):
            x, y = (Fraction(start + end, 2) for start, end in zip(*piece, strict=True))
            if aperture and 0 <= x <= WIDTH and 0 <= y <= WIDTH and not (has_hole and 1 < x < 3 and 2 < y < 4):
                widest[piece] = max(widest.get(piece, 0), aperture)
    edges = [
        (a, b, aperture**3 / np.hypot(float(b[0] - a[0]), float(b[1] - a[1]))) for (a, b), aperture in widest.items()
    ]
    return flow(edges, {end: float(end[0] == 0) for piece in widest for end in piece if end[0] in (0, WIDTH)})


def flow(edges, heads):
    """Under a unit difference of heads, it equals the power that the edges take."""
    place = {name: count for count, name in enumerate(dict.fromkeys([*heads, *(x for e in edges for x in e[:2])]))}
    laplacian = np.zeros((len(place), len(place)))
    for source, target, conductance in edges:
        ends = [place[source], place[target]]
        laplacian[np.ix_(ends, ends)] += conductance * np.array([[1, -1], [-1, 1]])
    held, given = len(heads), np.array(list(heads.values()))
    potentials = np.r_[given, np.linalg.lstsq(laplacian[held:, held:], -laplacian[held:, :held] @ given, rcond=None)[0]]
    return potentials @ laplacian @ potentials


def read_flow(path, **options):
    try:
        edges, vertices = gpgraph.from_traces(path, **options).to_tables()
    except InputError as error:
        assert "carries no flow" in str(error) or "No trace lies inside" in str(error)
        return 0.0
    heads = {row.vertex: float(row.face == "left") for row in vertices[vertices.boundary].itertuples()}
    return flow(list(edges[["source", "target", "conductance"]].itertuples(index=False)), heads)


# Each frame moves the lattice, and has the length of its step. A degree at 0.3 N is 111,318 m by 110,574 m.
FRAMES = {
    "plain": (lambda x, y: [x, y], 1),
    "rounded": (lambda x, y: [0.1 * x + 0.7, 0.1 * y - 0.3], 0.1),
    "far off, with heights": (lambda x, y: [466_011.3 + 1.7 * x, 6_692_139.1 + 1.7 * y, 12.0], 1.7),
    "sheared": (lambda x, y: [500 + x, y + 7e-4 * x], 1),
    "degrees": (lambda x, y: [37.1 + 3 * x / 111_318, 0.3 + 3 * y / 110_574], 3),
}


def check_map(folder, seed, frame):
    rng = np.random.default_rng(seed)
    traces = random_traces(rng)
    apertures = rng.uniform(1, 2, len(traces)).tolist()
    has_hole = rng.random() < 0.3
    moved, step = FRAMES[frame]

    def geometry(kind, lines):
        return {"type": kind, "coordinates": [[moved(*point) for point in line] for line in lines]}

    features = [
        {"geometry": geometry("MultiLineString", trace), "properties": {"aperture": aperture}}
        for trace, aperture in zip(traces, apertures, strict=True)
    ]
    (folder / "map_traces.geojson").write_text(json.dumps({"features": features}))
    (folder / "map_area.geojson").write_text(json.dumps(geometry("Polygon", [OUTLINE, HOLE][: 1 + has_hole])))
    found = step * read_flow(folder / "map_traces.geojson")
    assert found == pytest.approx(exact_flow(traces, apertures, has_hole), rel=1e-3, abs=1e-9), (seed, traces)


@pytest.mark.parametrize("frame", FRAMES)
def test_a_random_map_passes_the_flow_of_its_exact_geometry(tmp_path, frame):
    for seed in range(20):
        check_map(tmp_path, 100 * list(FRAMES).index(frame) + seed, frame)


@pytest.mark.parametrize(
    ("lines", "resistance"),
    [
        ([[(0, 1), (2, 1)], [(2, 1), (3, 2), (4, 1), (3, 0), (2, 1)], [(4, 1), (6, 1)]], 4 + 2**0.5),
        ([[(0, 1), (4, 1), (4, 2), (3, 2), (3, 1.00001)], [(4, 2), (6, 2)]], 3 + 1 + 2),
        ([[(6, 0), (0, 0), (6, 0)]], 6),
        ([[(0.7, 0.21), (0.1, 0.03), (1.1, 0.33)], [(0.37, 0), (0.37, 1)]], 1.09**0.5),
        ([[(6, 0), (0, 0), (3, 4), (6, 4)]], 1 / (1 / 6 + 1 / 8)),
    ],
    ids=["ring", "end near its own trace", "there and back", "back over a crossing", "bend on a face"],
)
def test_a_shape_has_its_resistance(tmp_path, lines, resistance):
    (path := tmp_path / "map.json").write_text(json.dumps({"type": "MultiLineString", "coordinates": lines}))
    assert 1 / read_flow(path) == pytest.approx(resistance, rel=1e-4)


def test_a_trace_that_is_mapped_twice_is_named_and_counts_once(tmp_path):
    (path := tmp_path / "map.csv").write_text("FID,START_X,START_Y,END_X,END_Y,aperture\n4,0,0,4,3,1\n9,4,3,0,0,2\n")
    with pytest.warns(DataWarning, match="traces 4, 9 overlap"):
        edges = gpgraph.from_traces(path).to_tables()[0]
    assert edges[["trace", "conductance"]].to_numpy().tolist() == [[9, 8 / 5]]
