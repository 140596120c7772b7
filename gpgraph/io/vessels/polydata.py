"""The points, lines and point arrays of a ``.vtp`` file, read by VTK once its size is known to be safe."""

import contextlib
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np
import torch

from gpgraph.base.errors import InputError, listing
from gpgraph.io.text.documents import MAX_NESTING
from gpgraph.runtime.memory import check_memory

MAX_BYTES = 200 * 2**20
MAX_POINTS = 1_000_000
_MAX_TAGS = 100_000
_FLOATS_PER_POINT = 150  # at the peak of building a graph
_DAMAGED = "is not VTK PolyData in XML, or is empty or damaged"


class PolyData(NamedTuple):
    """``arrays`` has the point arrays that were asked for, and ``others`` the names of the rest and of the cells'."""

    points: np.ndarray
    lines: list[np.ndarray]
    arrays: dict[str, np.ndarray]
    others: list[str]


class _EndOfXml(Exception):
    """Raw bytes may follow."""


class _Header:
    """What the XML declares. VTK would allocate all of it, and its parser's depth is that of the stack."""

    def __init__(self, path: Path):
        self.counts = Counter[str]()
        self.point_arrays: list[str] = []
        self.other_arrays: list[str] = []
        self._path = path
        self._open: list[str] = []
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        parser.EndElementHandler = lambda _: self._open.pop()
        try:
            with path.open("rb") as file, contextlib.suppress(_EndOfXml):
                parser.ParseFile(file)
        except InputError:
            raise
        except (expat.ExpatError, LookupError, ValueError) as error:
            raise InputError(f"{path} {_DAMAGED}.") from error
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from error

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "AppendedData":
            raise _EndOfXml
        self.counts["tags"] += 1
        if len(self._open) == MAX_NESTING:
            raise InputError(f"{self._path} is nested too deeply; the limit is {MAX_NESTING} levels.")
        if self.counts["tags"] > _MAX_TAGS:
            raise InputError(f"{self._path} has too many XML elements; the limit is {_MAX_TAGS:,}.")

        parent = self._open[-1] if self._open else ""
        components = _count(attributes, "NumberOfComponents") or 1
        if tag == "Piece":
            for part in ("Points", "Lines", "Verts", "Polys", "Strips"):
                self.counts[part] += _count(attributes, f"NumberOf{part}")
        elif parent == "FieldData":
            self.counts["Values"] += components * _count(attributes, "NumberOfTuples")
        elif parent == "PointData" and components == 1:
            self.point_arrays.append(attributes.get("Name", ""))
        elif parent in ("PointData", "CellData"):
            self.other_arrays.append(attributes.get("Name", ""))
        elif components != (3 if parent == "Points" and tag == "DataArray" else 1):
            raise ValueError(f"{components} components")
        self._open.append(tag)


def _count(attributes: dict[str, str], name: str) -> int:
    count = int(attributes.get(name, 0))
    if count < 0:
        raise ValueError(f"{name} is negative")
    return count


def read_polydata(path: Path, wanted: Collection[str]) -> PolyData:
    """``wanted`` names point arrays, in lower case."""
    header = _checked_header(path)
    names = [name for name in header.point_arrays if name.lower() in wanted]
    data = _read(path, names)

    points = _array(data.GetPoints().GetData()).astype(float)
    members = _array(data.GetLines().GetConnectivityArray())
    offsets = _array(data.GetLines().GetOffsetsArray()).astype(int)
    _check_count(path, len(members), "points along its lines", 2 * MAX_POINTS)
    members = members.astype(int)
    if (strays := members[(members < 0) | (members >= len(points))]).size:
        raise InputError(f"{path}: its lines name the points {listing(strays)}, which it does not have.")
    if (bad := members[~(abs(points[members]) < 1e30).all(1)]).size:
        raise InputError(f"{path}: the points {listing(np.unique(bad))} have no finite position.")
    lines = [line for line in np.split(members, offsets[1:-1]) if len(line) > 1]
    if not lines:
        raise InputError(f"{path} is not a network: none of its lines has two points.")

    found = {name: data.GetPointData().GetArray(name) for name in names}
    arrays = {name: _array(each).astype(float) for name, each in found.items() if each is not None}
    others = [name for name in header.point_arrays if name not in arrays] + header.other_arrays
    return PolyData(points, lines, arrays, others)


def _checked_header(path: Path) -> _Header:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    size = path.stat().st_size
    if size > MAX_BYTES:
        raise InputError(f"{path} holds {size / 2**20:.0f} MB; the limit is {MAX_BYTES // 2**20} MB.")
    header = _Header(path)
    counts = header.counts
    if not counts["Points"]:
        raise InputError(f"{path} {_DAMAGED}.")
    surfaces = counts["Polys"] + counts["Strips"]
    if not counts["Lines"]:
        what = "a surface. Extract its centreline first, as with VMTK" if surfaces else "points without lines"
        raise InputError(f"{path} is not a network: it holds {what}.")
    _check_count(path, counts["Points"], "points", MAX_POINTS)
    _check_count(path, counts["Lines"] + counts["Verts"] + surfaces, "cells", MAX_POINTS)
    _check_count(path, counts["Values"], "values of field data", MAX_POINTS)
    floats = _FLOATS_PER_POINT * max(counts["Points"], counts["Lines"]) + size // 4
    check_memory(f"{path}, with {counts['Points']:,} points,", {"points": floats}, torch.device("cpu"))
    return header


def _check_count(path: Path, count: int, what: str, limit: int) -> None:
    if count > limit:
        raise InputError(f"{path} has {count:,} {what}; the limit is {limit:,}. Resample or thin the centreline.")


def _read(path: Path, arrays: list[str]) -> Any:
    try:
        from vtkmodules.vtkCommonCore import vtkCommand
        from vtkmodules.vtkIOXML import vtkXMLPolyDataReader
    except ImportError as error:
        raise ImportError('Reading a centreline needs VTK: pip install "gpgraph-torch[vtk]".') from error
    reader = vtkXMLPolyDataReader()
    reader.SetFileName(str(path))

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
    data = reader.GetOutput()
    if faults or not data.GetNumberOfPoints() or not data.GetNumberOfLines():
        raise InputError(f"{path} {_DAMAGED}.")
    return data


def _array(values: Any) -> np.ndarray:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return vtk_to_numpy(values)
