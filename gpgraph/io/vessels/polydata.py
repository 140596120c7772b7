"""The points, lines and point arrays of a ``.vtp`` file, read by VTK once their size is known to be safe."""

from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpgraph.exceptions import InputError, listing
from gpgraph.io.room import check_room
from gpgraph.io.vessels.vtp_xml import CELLS, VtpXml, damaged

MAX_POINTS = 1_000_000


class PolyData(NamedTuple):
    """``arrays`` has the point arrays that were asked for, and ``others`` the names of the rest and of the cells'."""

    points: np.ndarray
    lines: list[np.ndarray]
    arrays: dict[str, np.ndarray]
    others: list[str]


def read_polydata(path: Path, wanted: Collection[str]) -> PolyData:
    """``wanted`` names point arrays, in lower case."""
    xml = VtpXml(path)
    _check_sizes(xml)
    names = [name for name in xml.point_arrays() if name.lower() in wanted]
    data = _read(path, names)
    if not data.GetNumberOfPoints() or not data.GetNumberOfLines():
        raise damaged(path)

    points = _array(data.GetPoints().GetData()).astype(float)
    members = _array(data.GetLines().GetConnectivityArray()).astype(int)
    offsets = _array(data.GetLines().GetOffsetsArray()).astype(int)
    strays = members[(members < 0) | (members >= len(points))]
    if strays.size:
        raise InputError(f"{path}: its lines name the points {listing(strays)}, which it does not have.")
    bad = members[~(abs(points[members]) < 1e30).all(1)]
    if bad.size:
        raise InputError(f"{path}: the points {listing(np.unique(bad))} have no finite position.")
    lines = [line for line in np.split(members, offsets[1:-1]) if len(line) > 1]
    if not lines:
        raise InputError(f"{path} is not a network: none of its lines has two points.")

    found = {name: data.GetPointData().GetArray(name) for name in names}
    arrays = {name: _array(each).astype(float) for name, each in found.items() if each is not None}
    return PolyData(points, lines, arrays, [name for name in xml.all_arrays() if name not in arrays])


def _check_sizes(xml: VtpXml) -> None:
    path = xml.path
    points = xml.count("Points")
    if not points:
        raise damaged(path)
    if not xml.count("Lines"):
        is_surface = xml.count("Polys") or xml.count("Strips")
        what = "a surface. Extract its centreline first, as with VMTK" if is_surface else "points without lines"
        raise InputError(f"{path} is not a network: it holds {what}.")
    _check_count(path, points, "points", MAX_POINTS)
    _check_count(path, sum(map(xml.count, CELLS)), "cells", MAX_POINTS)
    _check_count(path, xml.field_values(), "values of field data", MAX_POINTS)

    offsets = _read(path, (), xml.only_offsets()).GetFieldData()
    members = sum(_array(offsets.GetArray(place)).astype(float).max() for place in range(offsets.GetNumberOfArrays()))
    _check_count(path, members, "points along its lines", 2 * MAX_POINTS)
    check_room(f"{path}, with {points:,} points,", points + xml.count("Lines"), "points")


def _check_count(path: Path, count: float, what: str, limit: int) -> None:
    if not count <= limit:
        raise InputError(f"{path} has {count:,.0f} {what}; the limit is {limit:,}. Resample or thin the centreline.")


def _read(path: Path, arrays: Collection[str], content: bytes | None = None) -> Any:
    """The file, or ``content`` in its place, with only those of its arrays."""
    try:
        from vtkmodules.vtkCommonCore import vtkCommand
        from vtkmodules.vtkIOXML import vtkXMLPolyDataReader
    except ImportError as error:
        raise ImportError('Reading a centreline needs VTK: pip install "gpgraph-torch[vtk]".') from error
    reader = vtkXMLPolyDataReader()
    if content is None:
        reader.SetFileName(str(path))
    else:
        reader.ReadFromInputStringOn()
        reader.SetInputString(content)  # type: ignore[call-overload]  # it takes bytes too

    # VTK prints an error, and does not raise it, unless the part that meets it has an observer.
    faults = []
    for part in (reader, reader.GetExecutive()):
        tag = part.AddObserver(vtkCommand.ErrorEvent, lambda *_: faults.append(True))
        part.AddObserver(vtkCommand.WarningEvent, lambda *_: None)
    reader.SetParserErrorObserver(part.GetCommand(tag))

    if reader.GetExecutive().UpdateInformation():
        reader.GetCellDataArraySelection().DisableAllArrays()
        reader.GetPointDataArraySelection().DisableAllArrays()
        for name in arrays:
            reader.GetPointDataArraySelection().EnableArray(name)
        reader.GetExecutive().Update()
    if faults:
        raise damaged(path)
    return reader.GetOutput()


def _array(values: Any) -> np.ndarray:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return vtk_to_numpy(values)
