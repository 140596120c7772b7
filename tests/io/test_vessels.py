"""The readers of svZeroDSolver's models and of centrelines."""

import copy
import json
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import svzerod
from helpers import error_of
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkObject, vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader, vtkXMLPolyDataWriter

import gpgraph
from gpgraph import DataWarning, InputError, Snapshots, from_centreline, read_svzerod
from gpgraph.cli import main
from gpgraph.io.vessels.svzerod import vessel_ends

TIMES = np.linspace(0, 0.8, 81)


def vessel(number, resistance, inertia, capacity, **conditions):
    values = {"R_poiseuille": resistance, "L": inertia, "C": capacity}
    named = {"vessel_id": number, "vessel_name": f"branch{number}", "vessel_length": 5.0}
    return named | {
        "zero_d_element_type": "BloodVessel",
        "zero_d_element_values": values,
        "boundary_conditions": conditions,
    }


MODEL = {
    "simulation_parameters": {"number_of_cardiac_cycles": 12, "number_of_time_pts_per_cardiac_cycle": 401},
    "vessels": [
        vessel(0, 20, 2, 2e-5, inlet="IN"),
        vessel(1, 90, 6, 5e-6, outlet="LEFT"),
        vessel(2, 150, 9, 4e-6, outlet="RIGHT"),
    ],
    "junctions": [
        {"junction_name": "J0", "junction_type": "NORMAL_JUNCTION", "inlet_vessels": [0], "outlet_vessels": [1, 2]}
    ],
    "boundary_conditions": [
        {
            "bc_name": "IN",
            "bc_type": "FLOW",
            "bc_values": {"t": [*TIMES], "Q": [*(20 + 120 * np.sin(np.pi * TIMES / 0.8) ** 6)]},
        },
        {"bc_name": "LEFT", "bc_type": "RCR", "bc_values": {"Rp": 600, "C": 2e-4, "Rd": 2400, "Pd": 4000}},
        {"bc_name": "RIGHT", "bc_type": "RESISTANCE", "bc_values": {"R": 5000, "Pd": 4000}},
    ],
}


def written(path, model=MODEL):
    path.write_text(json.dumps(model))
    return path


def test_a_model_fitted_to_svzerod_predicts_its_other_vessels(tmp_path):
    beat = read_svzerod(written(tmp_path / "model.json"), 40, pressure="mmHg")
    edges = beat.graph.to_tables()[0].set_index("edge")
    assert list(edges.index) == ["branch0", "branch1", "branch2", "LEFT proximal", "LEFT distal", "RIGHT distal"]
    np.testing.assert_allclose(1333.22 / edges.conductance, [20, 90, 150, 600, 2400, 5000])
    assert (beat.period, beat.potentials.drain[0]) == pytest.approx((0.8, 3), rel=1e-3)

    patient = copy.deepcopy(MODEL)
    patient["boundary_conditions"][1]["bc_values"] |= {"Rd": 3100, "C": 1.3e-4}
    patient["boundary_conditions"][2]["bc_values"]["R"] = 4000
    solved = svzerod.simulate(patient)
    true = {name: rows.iloc[:-1:10].set_axis(beat.index) for name, rows in solved.groupby("name")}
    gauge, meter = (
        pd.DataFrame({"IN": true["branch0"].pressure_in, "LEFT": true["branch1"].pressure_out}) / 1333.22,
        pd.DataFrame({"RIGHT distal": true["branch2"].flow_out}),
    )
    model = gpgraph.fit(Snapshots(beat.graph, gauge, meter, sources=beat.sources, times=beat.times, period=beat.period))
    result = model.predict(beat)
    assert error_of(result.fluxes_at_target.branch1, true["branch1"].flow_out) < 0.03
    assert error_of(result.potentials.J0, true["branch0"].pressure_out / 1333.22) < 0.01


def stenosed():
    model = copy.deepcopy(MODEL)
    model["vessels"][2]["zero_d_element_values"]["stenosis_coefficient"] = 300.0
    model["junctions"] = [{"junction_name": "J0", "junction_type": "NORMAL_JUNCTION"}]
    model["junctions"][0] |= {"inlet_blocks": ["branch0"], "outlet_blocks": ["branch1", "branch2"]}
    return model


def solved(model, column):
    return svzerod.simulate(model).pivot(index="time", columns="name", values=column).iloc[:-1]


def command(capsys, *words):
    assert main(list(map(str, words))) == 0, capsys.readouterr().err
    return capsys.readouterr()


def predicted(path, kind, name):
    return pd.read_csv(path).query("kind == @kind and name == @name")


@pytest.mark.filterwarnings("default::gpgraph.DataWarning")
def test_a_file_alone_gives_the_solvers_flows_with_its_stenosis_and_a_first_probe(tmp_path, capsys):
    path = written(tmp_path / "model.json", stenosed())
    assert "nothing was learned" in command(capsys, "predict", path, "-o", tmp_path / "prior.csv").err
    flow, true = (
        predicted(tmp_path / "prior.csv", "flux_at_target", "branch2"),
        solved(stenosed(), "flow_out").iloc[::4],
    )
    assert error_of(flow["mean"].to_numpy(), true.branch2.to_numpy()) < 0.01
    assert true.branch2.max() < 0.7 * solved(MODEL, "flow_out").branch2.max()
    assert 0.1 < (flow["std"] / flow["mean"]).median() < 0.6
    assert "potential" in command(capsys, "sensors", path, "-n", "1", "--kind", "potential").out


@pytest.mark.filterwarnings("default::gpgraph.DataWarning")
def test_readings_in_mmhg_by_time_take_the_files_conditions(tmp_path, capsys):
    patient = copy.deepcopy(MODEL)
    patient["boundary_conditions"][1]["bc_values"]["Rd"] = 3600
    path, pressures, flows = (
        written(tmp_path / "model.json"),
        solved(patient, "pressure_in"),
        solved(patient, "flow_out"),
    )
    (pressures[["branch0"]].iloc[::20].set_axis(["IN"], axis=1) / 1333.22).to_csv(tmp_path / "pressures_mmHg.csv")
    (0.06 * flows[["branch2"]].iloc[::20]).to_csv(tmp_path / "flows_lpm.csv")
    said = command(capsys, "fit", tmp_path, "-o", tmp_path / "fitted", "-q")
    assert ("the period 0.8" in said.out, "pressure in mmHg" in said.out, said.err) == (True, True, "")
    command(capsys, "predict", tmp_path / "fitted", path, "-o", out := tmp_path / "beat.xlsx")
    table = pd.read_excel(out).query("kind == 'potential' and name == 'J0'")
    assert error_of(table["mean"].to_numpy(), pressures.branch1.iloc[::4].to_numpy() / 1333.22) < 0.01
    command(capsys, "sensors", tmp_path / "fitted", path, "-n", "1")


def test_pressures_in_a_unit_that_is_not_named_are_fitted_with_a_warning(tmp_path):
    model = copy.deepcopy(MODEL)
    for condition in model["boundary_conditions"][1:]:
        condition["bc_values"]["Pd"] = 0
    beat, true = (
        read_svzerod(written(tmp_path / "model.json", model), 20),
        solved(model, "pressure_in").iloc[::20] / 1333.22,
    )
    train = Snapshots(beat.graph, {"IN": true.branch0.to_numpy()}, sources=beat.sources, times=beat.times, period=0.8)
    with pytest.warns(DataWarning, match="in other units than the graph"):
        result = gpgraph.fit(train).predict(beat)
    assert error_of(result.potentials.J0.to_numpy(), true.branch1.to_numpy()) < 0.02


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
@pytest.mark.parametrize("options", [{}, {"output_variable_based": True, "output_all_cycles": True}])
def test_the_solvers_output_is_one_cycle_of_readings(tmp_path, options):
    model = copy.deepcopy(MODEL)
    model["simulation_parameters"] |= {"number_of_time_pts_per_cardiac_cycle": 41}
    flows = (solved(model, "flow_in") + solved(model, "flow_out")) / 2
    pressures = solved(model, "pressure_out")
    model["simulation_parameters"] |= options
    svzerod.simulate(model).to_csv(tmp_path / "output.csv", index=False)
    rows = gpgraph.read_folder(tmp_path / "output.csv", written(tmp_path / "model.json"))
    assert (len(rows), rows.period) == (40, pytest.approx(0.8))
    np.testing.assert_allclose(rows.fluxes[flows.columns], flows, rtol=1e-6)
    np.testing.assert_allclose(rows.potentials[["J0", "LEFT", "RIGHT"]], pressures, rtol=1e-6)
    np.testing.assert_allclose(rows.sources.IN, solved(MODEL, "flow_in").branch0.iloc[::10], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The snapshots hold no", "ignore:No flux laws")
def test_a_fit_says_that_the_files_inflow_needs_times(tmp_path):
    (tmp_path / "potentials.csv").write_text("snapshot,J0\n0,4000\n1,4000\n")
    with pytest.raises(InputError, match="waveform for 'IN', and the snapshots have no source"):
        gpgraph.fit(gpgraph.read_folder(tmp_path, written(tmp_path / "model.json")))


def test_junctions_with_losses_pressures_and_a_flow_that_leaves(tmp_path):
    model = copy.deepcopy(MODEL)
    model["junctions"][0] |= {
        "junction_type": "BloodVesselJunction",
        "junction_values": {"R_poiseuille": [-1e-11, 4], "L": [0, 1]},
    }
    model["boundary_conditions"][0] = {
        "bc_name": "IN",
        "bc_type": "PRESSURE",
        "bc_values": {"t": [0, 1], "P": [9e4, 9e4]},
    }
    model["boundary_conditions"][2] = {
        "bc_name": "RIGHT",
        "bc_type": "FLOW",
        "bc_values": {"t": [0, 1, 2], "Q": [1, 3, 1]},
    }
    beat = read_svzerod(written(tmp_path / "model.json", model), 4)
    edges = beat.graph.to_tables()[0].set_index("edge")
    assert edges.loc["J0 to 2", ["source", "conductance"]].tolist() == ["J0", 0.25]
    assert edges.source[["branch1", "branch2"]].tolist() == ["J0", edges.target["J0 to 2"]]
    assert (beat.potentials.IN.tolist(), beat.sources.RIGHT.tolist()) == ([9e4] * 4, [-1, -2, -3, -2])
    (tmp_path / "log").mkdir()
    pd.DataFrame({"snapshot": [0], "IN": 1.0}).to_csv(tmp_path / "log/potentials.csv", index=False)
    assert gpgraph.read_folder(tmp_path / "log", tmp_path / "model.json").graph.edges == beat.graph.edges


def test_a_negative_value_of_a_calibration_is_no_guess(tmp_path):
    (model := copy.deepcopy(MODEL))["vessels"][1]["zero_d_element_values"]["R_poiseuille"] = -3
    with pytest.warns(DataWarning, match="'branch1' have a negative value"):
        edges = read_svzerod(written(tmp_path / "model.json", model)).graph.to_tables()[0]
    assert edges.conductance.isna().tolist() == [False, True, False, False, False, False]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda model: model.pop("vessels"), "not an svZeroDSolver network"),
        (lambda model: model.update(valves=[{}]), "'valves' are not read"),
        (lambda model: model.update(junctions=[]), "of vessel . has neither a junction nor a boundary condition"),
        (lambda model: model.update(junctions={"a": 1}), "'junctions' must be a list of objects"),
        (lambda model: model["junctions"][0].update(outlet_vessels=[1, 7]), "vessels 7 of the junction 'J0'"),
        (lambda model: model["vessels"][1].update(vessel_id=0), "ids repeat"),
        (
            lambda model: model["vessels"][1]["zero_d_element_values"].update(L="x"),
            "'L' of the vessel 'branch1' must be a number",
        ),
        (lambda model: model["boundary_conditions"][1]["bc_values"].update(C=-1), "'LEFT' is negative"),
        (lambda model: model["vessels"][1]["zero_d_element_values"].update(c=1), "values 'c' of the vessel 'branch1'"),
        (lambda model: model["simulation_parameters"].update(cardiac_period=1), "is 1, but its waveforms last 0.8"),
        (
            lambda model: model["boundary_conditions"][0].update(bc_type="RESISTANCE", bc_values={"R": 1}),
            "gives the boundary condition 'IN' a negative resistance",
        ),
        (lambda model: model["boundary_conditions"].pop(), "'RIGHT', which is not defined"),
        (
            lambda model: model["boundary_conditions"][1].update(bc_type="CORONARY"),
            "'CORONARY' of the boundary condition 'LEFT'",
        ),
        (lambda model: model["boundary_conditions"][0]["bc_values"]["t"].pop(), "one time for each value"),
    ],
)
def test_what_is_wrong_with_a_model_is_named(tmp_path, spoil, message):
    spoil(model := copy.deepcopy(MODEL))
    with pytest.raises(InputError, match=rf"model\.json.*{message}"):
        read_svzerod(written(tmp_path / "model.json", model))


def differences(tmp_path, model):
    """Of the prediction from the file alone from the solver: in the vessels' flows, and in their pressures."""
    beat = read_svzerod(written(tmp_path / "model.json", model), 50)
    with pytest.warns(DataWarning, match="nothing was learned"):
        result = gpgraph.fit(beat).predict(beat)
    true = svzerod.simulate(model).pivot(index="time", columns="name").iloc[:-1:8]
    names, ends = true.flow_in.columns, vessel_ends(beat.graph)
    flows = np.c_[result.fluxes_at_source[names], result.fluxes_at_target[names]]
    pressures = np.c_[result.potentials[ends.source[names]], result.potentials[ends.target[names]]]
    return (
        error_of(flows, np.c_[true.flow_in, true.flow_out]),
        error_of(pressures, np.c_[true.pressure_in, true.pressure_out]),
    )


def junction(name, inlets, outlets, **losses):
    kind = {"junction_type": "BloodVesselJunction", "junction_values": losses} if losses else {}
    named = {"junction_name": name, "junction_type": "NORMAL_JUNCTION"}
    return named | {"inlet_blocks": inlets, "outlet_blocks": outlets} | kind


LOSS = {"R_poiseuille": [300, 900], "L": [0, 5], "stenosis_coefficient": [0, 0], "_note": "calibrated"}


@pytest.mark.parametrize(
    "junctions",
    [
        [
            junction("A", ["IN"], ["branch0"]),
            junction("B", ["branch0"], ["branch1", "branch2"]),
            junction("C", ["branch1"], ["LEFT"]),
            junction("D", ["branch2"], ["RIGHT"]),
        ],
        [
            junction("A", ["IN"], ["branch0", "LEFT"]),
            junction("B", ["branch0"], ["C", "branch2"]),
            junction("C", [], ["branch1"]),
            junction("D", ["branch1", "branch2"], ["RIGHT"]),
        ],
        [
            junction("A", ["IN"], ["branch0", "branch1"]),
            junction("B", ["branch0", "branch1"], ["branch2"]),
            junction("C", ["branch2"], ["LEFT", "RIGHT"], **LOSS),
        ],
    ],
    ids=["one on each", "two on one, and a junction on another", "behind losses"],
)
def test_conditions_on_junctions_give_the_solvers_flows(tmp_path, junctions):
    model = copy.deepcopy(MODEL) | {"junctions": junctions}
    for each in model["vessels"]:
        del each["boundary_conditions"]
    assert max(differences(tmp_path, model)) < 0.005


@pytest.mark.parametrize("kind", ["BloodVessel", "BloodVesselCRL"])
def test_a_vessel_that_fills_slowly_has_its_capacity_where_the_solver_has(tmp_path, kind):
    model = copy.deepcopy(MODEL)
    model["vessels"][1] = vessel(1, 2000, 60, 2e-4, outlet="LEFT") | {"zero_d_element_type": kind}
    model["vessels"][0]["zero_d_element_values"]["L"] = 0  # between two stores it would ring for ever
    assert max(differences(tmp_path, model)) < 0.005


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
def test_the_solvers_pressures_of_a_slow_vessel_are_those_of_its_outer_ends(tmp_path):
    model = copy.deepcopy(MODEL)
    model["vessels"][1] = vessel(1, 2000, 60, 2e-4, outlet="LEFT")
    model["simulation_parameters"]["number_of_time_pts_per_cardiac_cycle"] = 41
    svzerod.simulate(model).to_csv(tmp_path / "output.csv", index=False)
    rows = gpgraph.read_folder(tmp_path / "output.csv", written(tmp_path / "model.json", model))
    np.testing.assert_allclose(rows.potentials[["J0", "LEFT", "RIGHT"]], solved(model, "pressure_out"), rtol=1e-6)
    assert "branch1 store inlet" not in rows.potentials


def test_an_outlet_without_resistance_holds_its_pressure(tmp_path):
    model = copy.deepcopy(MODEL)
    model["boundary_conditions"][2]["bc_values"]["R"] = 0
    model["vessels"][2]["vessel_id"] = model["junctions"][0]["outlet_vessels"][1] = 2.0
    assert max(differences(tmp_path, model)) < 0.005


def with_inflow(times, flows):
    model = copy.deepcopy(MODEL)
    model["boundary_conditions"][0]["bc_values"] = {"t": list(times), "Q": list(flows)}
    return model


@pytest.mark.filterwarnings("ignore:.*its first step is extended")
@pytest.mark.parametrize("seed", range(8))
def test_a_waveform_is_looked_up_as_the_solver_does(tmp_path, seed):
    rng = np.random.default_rng(seed)
    times = np.sort(np.r_[0, rng.uniform(0, 1, 7), 1]) + [0, 0.01, 0.3, 0.77][seed % 4]
    times[4] = times[3 + seed % 2]  # a jump
    model = with_inflow(times, rng.uniform(0, 100, 9))
    model["simulation_parameters"] = {"number_of_cardiac_cycles": 2, "number_of_time_pts_per_cardiac_cycle": 2001}
    inflow = read_svzerod(written(tmp_path / "model.json", model), 20).sources.IN
    # The solver's steps ring for a while after the jump at the cycle's start.
    np.testing.assert_allclose(inflow[1:], solved(model, "flow_in").branch0.iloc[100::100], atol=0.1)


def test_a_cycle_that_starts_late_is_named_and_one_that_starts_early_repeats(tmp_path):
    path, flows = tmp_path / "model.json", [4, 8, 2, 0, 4]
    with pytest.warns(DataWarning, match=r"'IN' starts at 0.5. .* Subtract 0.5"):
        assert read_svzerod(written(path, with_inflow(np.arange(2, 7) / 4, flows)), 4).sources.IN[2] == 4
    assert read_svzerod(written(path, with_inflow(np.arange(-1, 4) / 4, flows)), 4).sources.IN.tolist() == [8, 2, 0, 4]
    with pytest.raises(InputError, match="from 0 to 4, outside its own times"):
        read_svzerod(written(path, with_inflow(range(5, 10), flows)))


def test_steady_conditions_keep_the_files_period_and_an_idle_one_is_named(tmp_path):
    model = with_inflow([0, 0.7], [5, 5])
    model["boundary_conditions"].append({"bc_name": "SPÄT", "bc_type": "CORONARY"})
    (path := tmp_path / "model.json").write_text(json.dumps(model, ensure_ascii=False), "cp850")
    with pytest.warns(DataWarning, match="'SPÄT' are on no vessel or junction"):
        assert read_svzerod(path, encoding="cp850").period == 0.7


def polydata(path, points, lines=(), polygons=(), **arrays):
    data, places = vtkPolyData(), vtkPoints()
    places.SetData(numpy_to_vtk(np.asarray(points, dtype=float), deep=True))
    data.SetPoints(places)
    for give, members in ((data.SetLines, lines), (data.SetPolys, polygons)):
        give(cells := vtkCellArray())
        for each in members:
            cells.InsertNextCell(len(each), [int(point) for point in each])
    for name, values in arrays.items():
        (array := numpy_to_vtk(np.asarray(values, dtype=float), deep=True)).SetName(name)
        data.GetPointData().AddArray(array)
    (writer := vtkXMLPolyDataWriter()).SetFileName(str(path))
    writer.SetInputData(data)
    writer.Write()
    return path


def fork(count, side):
    """A trunk of length 10 and radius 0.4, and then a branch of length 10 and radius 0.2."""
    along = np.linspace(0, 20, count)
    beyond = (along - 10).clip(0)
    return np.c_[along - 0.4 * beyond, side * 0.8 * beyond, 0 * along], np.where(beyond > 0, 0.2, 0.4)


@pytest.mark.parametrize("style", ["vmtk", "vmtk backwards", "vmtk in pieces", "simvascular"])
def test_a_fork_has_three_vessels_with_poiseuilles_guesses(tmp_path, style):
    (left, radii), (right, others) = fork(201, 1), fork(201 if style == "simvascular" else 187, -1)
    points, radii = np.r_[left, right], np.r_[radii, others]
    if style == "simvascular":  # segments that share their points
        lines = [(at, at + 1) for at in (*range(200), *range(302, 401))] + [(100, 302)]
        path = polydata(tmp_path / "a.vtp", points, lines, CenterlineSectionArea=np.pi * radii**2)
    else:
        lines = [each[:: -1 if "back" in style else 1] for each in (range(201), range(201, 388))]
        if "pieces" in style:
            lines = [piece for line in lines for piece in (line[:81], line[80:121], line[120:])]
        path = polydata(tmp_path / "a.vtp", points, lines, MaximumInscribedSphereRadius=radii)
    edges, vertices = from_centreline(path).to_tables()
    assert vertices.role.tolist() == ["inlet", "inner", "outlet", "outlet"]
    assert vertices.boundary.tolist() == [True, False, True, True]
    area = np.pi * np.array([0.4, 0.2, 0.2]) ** 2
    np.testing.assert_allclose(edges[["length", "inertia", "capacity"]].T, [[10] * 3, 10 / area, 10 * area], rtol=0.06)
    np.testing.assert_allclose(edges.conductance, area**2 / 10, rtol=0.15)
    graph = from_centreline(path, max_length=4, drain_potential=5.0)
    assert (len(graph.edges), graph.boundary) == (9 + 4, ["drain"])


def random_tree(rng):
    """Its points, the path from the root to each tip, and the lengths of its vessels. Some are short side branches."""
    points, paths = [np.zeros(3), np.array([10.0, 0, 0])], [[0, 1]]
    for _ in range(rng.integers(1, 6)):
        path = paths.pop(rng.integers(len(paths)))
        ahead = points[path[-1]] - points[path[-2]]
        ahead /= np.linalg.norm(ahead)
        aside = np.cross(ahead, rng.normal(size=3))
        for side, length in ((0.3, rng.uniform(8, 20)), (-2, rng.choice([0.7, 3, 12]))):
            direction = ahead + side * aside / np.linalg.norm(aside)
            points.append(points[path[-1]] + length * direction / np.linalg.norm(direction))
            paths.append([*path, len(points) - 1])
    steps = {step for path in paths for step in pairwise(path)}
    return np.array(points), paths, sorted(np.linalg.norm(points[a] - points[b]) for a, b in steps)


@pytest.mark.filterwarnings("ignore:.*by length alone")
@pytest.mark.parametrize("has_radii", [True, False])
@pytest.mark.parametrize("style", ["by number", "steps", "copied", "copied backwards", "sampled anew"])
def test_a_coarse_tree_keeps_every_branch(tmp_path, style, has_radii):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        points, lines, lengths = random_tree(rng)
        if style == "steps":
            lines = sorted({step for line in lines for step in pairwise(line)})
        elif style != "by number":
            drawn = [points[line] for line in lines]
            if style == "sampled anew":  # each line has points of its own within the steps
                within = [line[:-1] + rng.uniform(0.3, 0.7) * np.diff(line, axis=0) for line in drawn]
                drawn = [np.insert(a, range(1, len(a)), b, axis=0) for a, b in zip(drawn, within, strict=True)]
            points = np.concatenate(drawn)
            lines = np.split(np.arange(len(points)), np.cumsum([len(line) for line in drawn])[:-1])
            lines = [line[::-1] if "backwards" in style else line for line in lines]
        radii = {"Radius": np.full(len(points), 0.2)} if has_radii else {}
        edges = from_centreline(polydata(tmp_path / "a.vtp", points, lines, **radii)).to_tables()[0]
        assert sorted(edges.length) == pytest.approx(lengths), seed


def test_a_branch_may_leave_a_coarse_line_between_its_points(tmp_path):
    points = [[0, 0, 0], [20, 0, 0], [40, 0, 0], [0, 0, 0], [13, 0, 0], [13, 2, 0]]
    edges = from_centreline(polydata(tmp_path / "a.vtp", points, [(0, 1, 2), (3, 4, 5)], Radius=[1] * 6)).to_tables()[0]
    assert sorted(edges.length) == pytest.approx([2, 13, 27])


def test_too_many_overlapping_lines_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("gpgraph.io.vessels.joining.MAX_OVERLAPPING", 1)
    (left, radii), (right, _) = fork(5, 1), fork(5, -1)
    path = polydata(tmp_path / "a.vtp", np.r_[left, right], [range(5), range(5, 10)], Radius=np.r_[radii, radii])
    with pytest.raises(InputError, match="2 lines that overlap from the inlet; the limit is 1"):
        from_centreline(path)


def test_two_coarse_samplings_of_a_bend_are_one_vessel(tmp_path):
    angles = [np.linspace(0, 3, 7), np.linspace(0, 2, 6)]
    trunk, other = (10 * np.c_[np.cos(each), np.sin(each), 0 * each] for each in angles)
    points = np.r_[trunk, other, other[-1:] + np.array([0, 0, 2])]
    path = polydata(tmp_path / "a.vtp", points, [range(7), range(7, 14)], Radius=[0.2] * 14)
    assert sorted(from_centreline(path).to_tables()[0].length) == pytest.approx([2, 10, 20], rel=0.02)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'NumberOfPoints="4"', b'NumberOfPoints="4000000000"', "4,000,000,000 points; the limit is 1,000,000"),
        (b'NumberOfLines="1"', b'NumberOfLines="2000000"', "2,000,000 cells; the limit"),
        (b'NumberOfPoints="4"', b'NumberOfPoints="400"', "damaged"),
        (b'NumberOfComponents="3"', b'NumberOfComponents="300000000"', "damaged"),
        (b"<Lines>", b"<a>" * 50_000, "nested too deeply"),
        (b'"Radius"', b'"MeanDiameter"', "'MeanDiameter' may hold its radii"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_a_centrelines_header_shows_to_be_wrong_is_named(tmp_path, capfd, old, new, message):
    path = polydata(tmp_path / "a.vtp", np.eye(4, 3), [(0, 1, 2, 3)], Radius=[1] * 4)
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(InputError, match=message):
        from_centreline(path)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "raw"])
def test_a_centreline_is_read_and_measured_in_each_of_vtks_encodings(tmp_path, monkeypatch, mode):
    (reader := vtkXMLPolyDataReader()).SetFileName(str(path := tmp_path / "a.vtp"))
    polydata(path, np.eye(4, 3), [(0, 1, 2), (1, 3)] * 2, Radius=[0.1] * 4)
    reader.Update()
    (writer := vtkXMLPolyDataWriter()).SetFileName(str(path))
    writer.SetInputData(reader.GetOutput())
    writer.EncodeAppendedDataOff() if mode == "raw" else getattr(writer, f"SetDataModeTo{mode}")()
    writer.Write()
    assert sorted(from_centreline(path).to_tables()[0].length) == pytest.approx([1, 2**0.5, 2**0.5])
    monkeypatch.setattr("gpgraph.io.vessels.polydata.MAX_POINTS", 4)
    with pytest.raises(InputError, match="10 points along its lines; the limit is 8"):
        from_centreline(path)


def test_centrelines_are_read_in_threads_and_leave_vtks_own_warnings_on(tmp_path):
    paths = [polydata(tmp_path / f"{n}.vtp", [[0, 0, 0], [n, 0, 0]], [(0, 1)], Radius=[1, 1]) for n in range(1, 33)]

    def read(path):
        return from_centreline(path).to_tables()[0].length[0], vtkObject.GetGlobalWarningDisplay()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(read, paths)) == [(length, 1) for length in range(1, 33)]


def test_a_file_that_is_no_network_is_refused_quietly(tmp_path, capfd):
    path, corners = tmp_path / "a.vtp", np.eye(4, 3)
    whole = polydata(path, corners, [(0, 1, 2, 3)], Radius=[1] * 4).read_bytes()
    for make, message in (
        (lambda: path.write_text("a,b\n1,2\n"), "not VTK PolyData"),
        (lambda: path.write_bytes(whole[: len(whole) // 2]), "damaged"),
        (lambda: polydata(path, corners, polygons=[(0, 1, 2)]), "not a network: it holds a surface"),
        (lambda: polydata(path, corners, [(0, 1, 2, 0)], Radius=[1] * 4), "no ends"),
        (
            lambda: polydata(path, corners, [(0, 1), (2, 3)], Radius=[2, 1, 1, 1]),
            "points 2, 3 are not joined to the inlet",
        ),
        (lambda: polydata(path, corners, [(0, 1, 2)], Radius=[1, 0, 1, 1]), "'Radius' must be positive.*points 1"),
        (path.unlink, "no file"),
    ):
        make()
        with pytest.raises(InputError, match=message):
            from_centreline(path)
    assert capfd.readouterr().err == ""
    with pytest.warns(DataWarning, match="by length alone"):
        assert from_centreline(polydata(path, corners, [(0, 1, 2)]), inlet=2).vertices == ["v2", "v0"]
    with pytest.raises(InputError, match="no radii to tell the inlet by"):
        from_centreline(path, drain_potential=0)
    with pytest.raises(InputError, match="no point array 'r'"):
        from_centreline(path, radius="r")
    with pytest.raises(InputError, match="is not JSON"):
        read_svzerod(path)


@pytest.mark.filterwarnings("default::gpgraph.DataWarning")
def test_a_centreline_and_an_inflow_give_a_prediction_and_a_probe(tmp_path, capsys):
    """The pressure is that of one Windkessel, and the two branches are alike."""
    (left, radii), (right, _) = fork(41, 1), fork(41, -1)
    polydata(tmp_path / "tree.vtp", np.r_[left, right], [range(41), range(41, 82)], Radius=np.r_[radii, radii])
    times = pd.Index(np.arange(32) / 40, name="time")
    inflow = 5 + 20 * np.sin(np.pi * times / 0.8) ** 6
    pressure = np.fft.irfft(np.fft.rfft(inflow) * (1 + 7 / (1 + 2j * np.pi * np.arange(17))))
    for name, table in (("sources", {"v0": inflow}), ("pressures", {"v0": pressure}), ("flows", {"e1": inflow / 2})):
        pd.DataFrame(table, times).to_csv(tmp_path / f"{name}.csv")
    (tmp_path / "case.json").write_text('{"period": 0.8}')
    assert "taken to drain to 0" in command(capsys, "fit", tmp_path, "-o", tmp_path / "fitted", "-q").err
    command(capsys, "predict", tmp_path / "fitted", "-o", tmp_path / "beat.csv")
    assert error_of(predicted(tmp_path / "beat.csv", "flux", "e2")["mean"].to_numpy(), inflow.to_numpy() / 2) < 0.05
    assert "rank" in command(capsys, "sensors", tmp_path / "fitted", "-n", "1").out
