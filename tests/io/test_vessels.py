"""The readers of svZeroDSolver's models and of centrelines."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
import svzerod
from helpers import error_of
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData
from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

import gpgraph
from gpgraph import DataWarning, InputError, Snapshots, from_centreline, read_svzerod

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


@pytest.mark.parametrize("style", ["vmtk", "vmtk backwards", "simvascular"])
def test_a_fork_has_three_vessels_with_poiseuilles_guesses(tmp_path, style):
    (left, radii), (right, others) = fork(201, 1), fork(201 if style == "simvascular" else 187, -1)
    points, radii = np.r_[left, right], np.r_[radii, others]
    if style == "simvascular":  # segments that share their points
        lines = [(at, at + 1) for at in (*range(200), *range(302, 401))] + [(100, 302)]
        path = polydata(tmp_path / "a.vtp", points, lines, CenterlineSectionArea=np.pi * radii**2)
    else:
        lines = [each[:: -1 if "back" in style else 1] for each in (range(201), range(201, 388))]
        path = polydata(tmp_path / "a.vtp", points, lines, MaximumInscribedSphereRadius=radii)
    edges, vertices = from_centreline(path).to_tables()
    assert vertices.role.tolist() == ["inlet", "inner", "outlet", "outlet"]
    assert vertices.boundary.tolist() == [True, False, True, True]
    area = np.pi * np.array([0.4, 0.2, 0.2]) ** 2
    np.testing.assert_allclose(edges[["length", "inertia", "capacity"]].T, [[10] * 3, 10 / area, 10 * area], rtol=0.06)
    np.testing.assert_allclose(edges.conductance, area**2 / 10, rtol=0.15)
    graph = from_centreline(path, max_length=4, drain_potential=5.0)
    assert (len(graph.edges), graph.boundary) == (9 + 4, ["drain"])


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
    with pytest.raises(InputError, match="no point array 'r'"):
        from_centreline(path, radius="r")
    with pytest.raises(InputError, match="is not JSON"):
        read_svzerod(path)
