"""The files of trace maps: GeoJSON, its outlines and coordinates, and PorePy's tables."""

import json
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pyproj import Transformer

import gpgraph
from gpgraph import DataWarning, InputError
from gpgraph.io.fractures import junctions

pytestmark = pytest.mark.filterwarnings("ignore:.*can carry no flux")
SIDES = ["left", "right", "top", "bottom"]
SQUARE = [[0, 0], [10, 0], [10, 10], [0, 10], [0, 0]]


def geojson(path, *geometries, crs=None, **properties):
    features = [
        {"geometry": {"type": kind, "coordinates": points}, "properties": {k: v[n] for k, v in properties.items()}}
        for n, (kind, points) in enumerate(geometries)
    ]
    members = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features} | members, default=list))
    return path


def rungs(path, heights=(2, 5, 8)):
    return geojson(path, *(("LineString", [[-1, y], [11, y]]) for y in heights))


def lengths(path, **options):
    return sorted(gpgraph.from_traces(path, **options).to_tables()[0].length)


def driven_points(path, **options):
    vertices = gpgraph.from_traces(path, **options).to_tables()[1].query("boundary")
    return sorted(vertices[["x", "y"]].round(4).to_numpy().tolist())


@pytest.mark.parametrize("header", ["FID,START_X,START_Y,END_X,END_Y\n", "# no header\n"])
def test_segments_are_cut_at_their_crossings(tmp_path, header):
    (path := tmp_path / "traces.csv").write_text(header + "1,0,0,8,6\n2,0,6,8,0\n3,1,3,2,3\n")
    with pytest.warns(DataWarning, match="2 of 7 vertices and 1 of 5 edges"):
        edges, vertices = gpgraph.from_traces(path).to_tables()
    assert edges.length.tolist() == pytest.approx([5] * 4)
    assert vertices.query("not boundary")[["x", "y"]].to_numpy().tolist() == [[4, 3]]


def test_a_spreadsheets_table_of_segments_keeps_its_other_columns(tmp_path):
    (path := tmp_path / "traces.csv").write_text(
        '"Start_X",START_Y,END_X,END_Y,aperture,set,\n"0",0,4,3,2,NE,\n,,,,,,\n'
    )
    edges = gpgraph.from_traces(path).to_tables()[0]
    assert edges[["conductance", "trace_set"]].to_numpy().tolist() == [[8 / 5, "NE"]]


def test_without_a_domain_the_network_is_let_reach_a_side_that_it_nearly_does(tmp_path):
    (path := tmp_path / "traces.csv").write_text("0 0 95 10\n98 2 100 3\n")
    with pytest.warns(DataWarning, match=r"no domain. It is taken as \[0.0, 0.0, 95.0, 10.0\]"):
        assert len(gpgraph.from_traces(path).boundary) == 2
    path.write_text("0 0 60 10\n70 2 100 3\n")
    with pytest.raises(InputError, match="largest cluster spans x 0 to 60"):
        gpgraph.from_traces(path)


def test_traces_are_snapped_and_cut_off_at_the_area_beside_them(tmp_path):
    far = np.array([466e3, 6692e3])
    lines = [[-1, 2], [4, 2], [4, 5]], [[4.0002, 4], [12, 4]]
    path = geojson(tmp_path / "a_traces.geojson", *(("LineString", (far + x).tolist()) for x in lines), Aperture=[2, 1])
    geojson(tmp_path / "a_area.geojson", ("Polygon", [(far + np.array([[0, 0], [10, 0], [10, 9], [0, 9]])).tolist()]))
    with pytest.warns(DataWarning, match="can carry no flux"):
        edges = gpgraph.from_traces(path).to_tables()[0]
    assert edges.conductance.tolist() == pytest.approx([8 / 6, 1 / 6], rel=1e-4)
    with pytest.raises(InputError, match=r"carries no flow.*larger snap"):
        gpgraph.from_traces(path, snap=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "# ,DOMAIN_XMIN,DOMAIN_YMIN,DOMAIN_XMAX,DOMAIN_YMAX\n0,0,8,9\n"
        "# FRACTURE COORDINATES,START_X,START_Y,END_X,END_Y\n-4,-2,8,7\n0,8,9,8\n",
        "# FRACTURE COORDINATES,START_X,START_Y,END_X,END_Y\n0,1,8,7\n0,8,8,8\n",
        "# X_MIN, Y_MIN, X_MAX, Y_MAX\n0,0,8,9\n# fractures\n-40,-29,8,7\n0,8,90,8\n",
        "0,0,8,9\nFID,START_X,START_Y,END_X,END_Y\n1,-4,-2,8,7\n2,0,8,9,8\n",
        "0,0,8,9\n1,-4,-2,8,7\n2,0,8,9,8\n",
        "# FID,START_X,START_Y,END_X,END_Y\n0.0e+00,0,1,8,7\n1.0e+00,0,8,8,8\n",
        "# START_X START_Y END_X END_Y\n0 1 8 7\n0 8 8 8\n",
        'END_X;END_Y;START_X;START_Y;set\n8,0;7,0;0,0;1,0;"set A"\n8;8;0;8;\n',
        "START_X,START_Y,END_X,END_Y,set\n0,1,8,7,old; wet\n0,8,8,8,new\n",
        "x1,y1,x2,y2\n0,1,8,7\n0,8,8,8\n",
        "#FID, PT_X, PT_Y\n7,0,1\n3,0,8\n7,4,4\n7,8,7\n3,8,8\n",
        "FID,PT_X,PT_Y\nA,0,1\nA,4,4\nA,8,7\nB,0,8\nB,8,8\n",
        "7,0,1\n7,4,4\n7,8,7\n3,0,8\n3,8,8\n",
    ],
)
def test_every_form_of_porepys_table_gives_the_same_two_fractures(tmp_path, text):
    (path := tmp_path / "network.csv").write_text(text)
    assert driven_points(path) == [[0, 1], [0, 8], [8, 7], [8, 8]]
    assert lengths(path) == pytest.approx([8, 10])


def test_a_title_above_a_table_without_a_header_is_named(tmp_path):
    (path := tmp_path / "network.csv").write_text("North wall,,,,\n1,0,1,8,7\n")
    with pytest.warns(DataWarning, match="title rows 'North wall' are not used"):
        assert lengths(path) == pytest.approx([10])


def test_a_bare_first_row_is_the_domain_if_it_holds_the_traces(tmp_path):
    (path := tmp_path / "network.csv").write_text("0,0,8,9\n-1,1,8,1\n0,8,9,8\n")
    with pytest.warns(DataWarning, match="first row is the domain"):
        assert lengths(path) == pytest.approx([8, 8])
    path.write_text("0,1,8,7\n0,8,8,8\n")
    assert lengths(path) == pytest.approx([8, 10])


def test_an_empty_aperture_takes_the_median_and_a_point_is_no_trace(tmp_path):
    rows = "0,0,1,0,1\n0,1,1,1,\n0,2,1,2,3\n0,3,0,3,9\n"
    (path := tmp_path / "network.csv").write_text("# START_X,START_Y,END_X,END_Y,Aperture (µm)\n" + rows, "cp1253")
    with pytest.warns(DataWarning, match="traces 1 have no aperture"), pytest.warns(match="traces 3 have no length"):
        edges = gpgraph.from_traces(path, encoding="cp1253").to_tables()[0]
    assert edges.conductance.tolist() == pytest.approx([1, 8, 27])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0,1,1\n-9,0.5,9,0.5\n", "row 1: this could be the domain or a trace"),
        ("n/a,0,9,9\nSTART_X,START_Y,END_X,END_Y\n0,1,8,7\n", "row 1: .* is not a domain"),
        ("0,0,0,1,1,1\n0.5,0,0,0.5,1,0,0.5,1,1\n", "three dimensions"),
        ("0,1,8,7,0.1\n0,8,8,8,0.2\n", "first column does not number the traces"),
        ("START_X,START_Y,END_X,END_Y\n0,1,8,7\n0,8,,8\n", "row 3: a coordinate is missing"),
        ("START_X,START_Y,END_X,END_Y\n0,1,8,7\n0,8,x,8\n", "row 3: 'x' under 'END_X'"),
        ("a,b,c,d\n0,1,8,7\n", "needs the columns START_X"),
        ("FID,PT_X,PT_Y\n1,0,0\n1,1,1\n2,3,3\n", "row 4: the trace 2 has only this point"),
        ("FID,PT_X,PT_Y,aperture\n1,0,0,1\n1,1,1,2\n", "changes along the traces 1"),
        ("FID,START_X,START_Y,END_X,END_Y,aperture\n4,0,1,8,7,0\n", "apertures of traces 4 are not positive"),
        ("START_X,START_Y,END_X,END_Y\n5,60,5.001,60.001\n", "could be in degrees"),
    ],
)
def test_what_is_wrong_with_a_table_is_named(tmp_path, text, message):
    (path := tmp_path / "network.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        gpgraph.from_traces(path)


def cross(longitude, latitude):
    """The ends of four arms of 50 m, from the ellipsoid's radii of curvature."""
    squared_eccentricity, radians = 0.00669438, np.radians(latitude)
    across = 6378137 / np.sqrt(1 - squared_eccentricity * np.sin(radians) ** 2)
    along = across**3 * (1 - squared_eccentricity) / 6378137**2
    arms = np.diag(np.degrees([50 / (across * np.cos(radians)), 50 / along]))
    ends = np.array([longitude, latitude]) + np.stack([-arms, arms], 1)
    ends[..., 0] = (ends[..., 0] + 180) % 360 - 180
    return ends


@pytest.mark.parametrize("crs", [None, "urn:ogc:def:crs:OGC:1.3:CRS84", "urn:ogc:def:crs:EPSG::4258"])
@pytest.mark.parametrize("centre", [(21, 63), (-70.5, -41), (180, -16.8), (0, 51.5)])
def test_degrees_become_metres(tmp_path, crs, centre):
    path = geojson(tmp_path / "map.geojson", *(("LineString", line) for line in cross(*centre)), crs=crs)
    edges, vertices = gpgraph.from_traces(path, faces=SIDES).to_tables()
    assert edges.length.tolist() == pytest.approx([50] * 4, rel=1e-5)
    east = vertices.set_index("face").loc["right", ["x", "y", "longitude", "latitude"]]
    assert east.tolist() == pytest.approx([50, 0, *cross(*centre)[0, 1]], abs=1e-5)


def test_a_domain_is_in_the_maps_degrees_or_in_its_own_system(tmp_path):
    ends = cross(21, 63)
    path = geojson(tmp_path / "map.geojson", *(("LineString", line) for line in ends))
    west, south, east, north = (np.r_[ends.min((0, 1)), ends.max((0, 1))] + [21, 63, 21, 63]) / 2
    ring = np.array([[west, south], [east, south], [east, north], [west, north], [west, south]])
    to_utm = Transformer.from_crs(4326, 32634, always_xy=True).transform
    in_degrees = geojson(tmp_path / "degrees.geojson", ("Polygon", [ring]))
    in_utm = geojson(tmp_path / "utm.geojson", ("Polygon", [np.transpose(to_utm(*ring.T))]), crs="EPSG:32634")
    projected = geojson(tmp_path / "b.json", *(("LineString", np.transpose(to_utm(*x.T))) for x in ends), crs=32634)
    for traces, domain in [
        (path, (west, south, east, north)),
        (path, in_degrees),
        (path, in_utm),
        (projected, in_degrees),
    ]:
        assert lengths(traces, faces=SIDES, domain=domain) == pytest.approx([25] * 4, rel=1e-3)


def test_a_web_maps_lengths_are_those_on_the_ground(tmp_path):
    to_web = Transformer.from_crs(4326, 3857, always_xy=True).transform
    lines = [("LineString", np.transpose(to_web(*line.T))) for line in cross(21, 63)]
    path = geojson(tmp_path / "map.geojson", *lines, crs="EPSG:3857")
    assert lengths(path, faces=SIDES) == pytest.approx([50] * 4, rel=1e-5)


@pytest.mark.parametrize(("start", "width"), [((0, 0), 1), ((0.1, 0.1), 0.05), ((100, 50), 10), ((500, 20), 0.1)])
def test_local_coordinates_stay_as_they_are(tmp_path, start, width):
    path = geojson(tmp_path / "map.geojson", ("LineString", [start, np.add(start, [0.8 * width, 0.6 * width])]))
    assert lengths(path) == pytest.approx([width])


def test_coordinates_that_could_be_either_need_a_crs(tmp_path):
    path = geojson(tmp_path / "map.geojson", ("LineString", [[20, 59], [20, 61]]))
    with pytest.raises(InputError, match=r"could be in degrees or in plain lengths.*crs="):
        lengths(path)
    assert lengths(path, faces=["top", "bottom"], crs="local") == pytest.approx([2])
    assert lengths(path, faces=["top", "bottom"], crs=4326) == pytest.approx([2 * 111_412], rel=1e-4)
    with pytest.raises(InputError, match=r"should be in WGS 84.*are not degrees"):
        lengths(geojson(path, ("LineString", [[0, 0], [900, 100]]), crs="EPSG:4326"))


def polygon(*rings):
    return {"type": "Polygon", "coordinates": rings}


def box(west, east, south=0, north=10):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


@pytest.mark.parametrize(
    "outline",
    [
        polygon(SQUARE),
        polygon([[x, y, 35.0] for x, y in SQUARE[::-1]]),
        {"type": "Feature", "properties": None, "geometry": polygon(SQUARE)},
        {"type": "MultiPolygon", "coordinates": [[box(0, 4)], [box(4, 10)]]},
        {"type": "GeometryCollection", "geometries": [{"type": "Point", "coordinates": [1, 1]}, polygon(SQUARE)]},
        {"type": "LineString", "coordinates": SQUARE},
        {"type": "FeatureCollection", "features": [{"geometry": None}, {"geometry": polygon(SQUARE)}]},
    ],
)
def test_an_outline_may_be_any_geojson_of_an_area(tmp_path, outline):
    (area := tmp_path / "area.geojson").write_text(json.dumps(outline))
    assert lengths(rungs(tmp_path / "map.geojson"), domain=area) == pytest.approx([10] * 3)


@pytest.mark.parametrize(
    "outline",
    [
        polygon(SQUARE, box(1, 2, 4, 9)),
        {"type": "MultiPolygon", "coordinates": [[SQUARE, box(1, 4, 3, 9)], [box(2, 3, 4, 6)]]},
        polygon([[0, 0], [10, 0], [10, 10], [2, 10], [2, 4], [1, 4], [1, 10], [0, 10], [0, 0]]),
        {"type": "MultiPolygon", "coordinates": [[box(0, 10, 0, 3)], [box(0, 1, 4)], [box(1.5, 10, 4)]]},
    ],
    ids=["hole", "island in a hole", "notch", "three areas"],
)
def test_only_an_outlines_outer_side_is_driven(tmp_path, outline):
    (area := tmp_path / "area.geojson").write_text(json.dumps(outline))
    assert driven_points(rungs(tmp_path / "map.geojson", (2, 5, 7)), domain=area) == [[0, 2], [10, 2]]


def test_a_polygon_among_the_traces_is_their_outline(tmp_path):
    lines = ("LineString", [[-1, 2], [3, 2], [5, 2], [7, 2], [11, 2]]), ("Polygon", [SQUARE]), ("Point", [1, 1])
    with pytest.warns(DataWarning, match="features 2 are not lines"):
        assert lengths(geojson(tmp_path / "map.geojson", *lines)) == pytest.approx([10])


def test_a_default_domain_cuts_off_no_trace_that_carries_flow(tmp_path):
    lines = [[0, 0], [5, 2], [10, 0]], [[0, 2.1], [10, 2.1]]
    assert lengths(geojson(tmp_path / "a.json", *(("LineString", x) for x in lines))) == pytest.approx([10, 116**0.5])


def test_heights_are_named_as_unused_and_a_wall_is_refused(tmp_path):
    ground = [[0, 0, 5], [10, 0, 6]], [[0, 3, 5], [10, 3, 6, 0.5]]
    with pytest.warns(DataWarning, match="heights are not used"):
        assert lengths(geojson(tmp_path / "a.json", *(("LineString", x) for x in ground))) == pytest.approx([10, 10])
    wall = [[0, 0, 0], [10, 0, 0]], [[0, 1, 8], [10, 1, 8]]
    with pytest.raises(InputError, match="dips by 83 degrees"):
        lengths(geojson(tmp_path / "a.json", *(("LineString", x) for x in wall)))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("[" * 3000 + "]" * 3000, {}, "nested too deeply"),
        ('{"name": 1}', {}, "is not GeoJSON"),
        ('{"features": [3]}', {}, "feature 0 has no valid geometry"),
        ('{"type": "LineString", "coordinates": [[0, 0], [NaN, 1]]}', {}, "no place on a map"),
        ('{"type": "LineString", "coordinates": [[0, 0], ["a", 1]]}', {}, "no valid geometry"),
        ('{"type": "LineString", "coordinates": [[0, 0], [0, 0]]}', {}, "none of its traces has a length"),
        ('{"type": "Point", "coordinates": [0, 0]}', {}, "holds no lines"),
        (None, {"domain": [0, 0, "a", 1]}, "domain of .* must be"),
        (None, {"domain": {"xmin": 0}}, "domain of .* must be"),
        (None, {"domain": [20, 20, 30, 30]}, "No trace lies inside the domain"),
        (None, {"domain": "absent.geojson"}, "no file absent"),
        (None, {"crs": "metres"}, "no coordinate reference system 'metres'"),
        (None, {"faces": None}, "faces must list"),
        (None, {"snap": "1"}, "snap must be"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_wrong_with_a_map_or_its_options_is_named(tmp_path, text, options, message):
    path = rungs(tmp_path / "map.geojson")
    if text:
        path.write_text(text)
    with pytest.raises(InputError, match=message):
        gpgraph.from_traces(path, **options)


def test_too_many_crossings_are_refused_with_their_number_unless_the_domain_has_few(tmp_path, monkeypatch):
    monkeypatch.setattr(junctions, "MAX_CROSSINGS", 2000)
    rows = "".join(f"0,{at},100,{at}\n{at},0,{at},100\n" for at in np.arange(100) + 0.5)
    (path := tmp_path / "grid.csv").write_text("START_X,START_Y,END_X,END_Y\n" + rows)
    with pytest.raises(InputError, match="about 10,000 crossings; the limit is 2,000"):
        lengths(path)
    assert len(gpgraph.from_traces(path, domain=(0, 0, 10, 10)).inner) == 100


def test_a_snap_that_would_join_too_much_is_refused(tmp_path, monkeypatch):
    path = rungs(tmp_path / "map.geojson")
    with pytest.raises(InputError, match="snap is 100, but the map"):
        lengths(path, snap=100)
    monkeypatch.setattr("gpgraph.io.proximity._MAX_NEAR_PAIRS", 3)
    with pytest.raises(InputError, match="4 pairs of its points lie within 4 of each other; the limit is 3"):
        lengths(path, snap=4)


def test_a_map_that_memory_cannot_hold_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("gpgraph.io.room._FLOATS_PER_EDGE", 2**50)
    with pytest.raises(InputError, match="A map of 6 points needs about"):
        lengths(rungs(tmp_path / "map.geojson"))


def test_maps_are_read_in_threads_at_once(tmp_path):
    paths = [
        geojson(tmp_path / f"{latitude}.geojson", *(("LineString", line) for line in cross(21, latitude)), crs=4326)
        for latitude in range(0, 80, 10)
    ]
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda path: lengths(path, faces=SIDES), paths))
    np.testing.assert_allclose(found, 50, rtol=1e-5)
    assert warnings.filters == filters
