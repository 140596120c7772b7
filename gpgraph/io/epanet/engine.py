"""EPANET 2.3's own library, as the package owa-epanet ships it.

It is called through ctypes. WNTR's EPANET 2.2 has the same library name, so the package's own wrapper binds to that one
and fails in any process in which WNTR has simulated.
"""

import ctypes
import functools
import importlib.util
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpgraph.io.text.locking import one_at_a_time

_LAST_WARNING = 100
_LEAST_VERSION = 20300
_SHOWN = 3
_EXTRA_TRIALS = 14
_POWER = 18
_OUTPUTS: dict[str, Any] = {"i": ctypes.c_int, "l": ctypes.c_long, "d": ctypes.c_double, "s": ctypes.c_char * 256}


class EngineError(Exception):
    """EPANET's own complaint."""


@functools.cache
def library() -> ctypes.CDLL | None:
    """None if it is not installed."""
    package = importlib.util.find_spec("epanet")
    for folder in (package and package.submodule_search_locations) or ():
        for file in Path(folder).glob("*epanet2*"):
            if file.suffix in (".so", ".dylib", ".dll"):
                found = ctypes.CDLL(str(file))
                version = ctypes.c_int()
                found.EN_getversion(ctypes.byref(version))
                return found if version.value >= _LEAST_VERSION else None
    return None


class Project:
    """An open network. ``warning`` is the code of the last call."""

    def __init__(self, engine: Any, encoding: str):
        self._engine = engine
        self._handle = ctypes.c_void_p()
        self._encoding = encoding
        self.warning = 0
        engine.EN_createproject(ctypes.byref(self._handle))
        self._number = ctypes.c_double()
        self._to_number = ctypes.byref(self._number)

    def __call__(self, function: str, *arguments: Any, gives: str = "") -> Any:
        """``gives`` has a letter for each output: i, l, d or s for an int, a long, a double or a string."""
        outputs: list[Any] = [_OUTPUTS[letter]() for letter in gives]
        given = (self._for_c(argument) for argument in arguments)
        self.warning = code = getattr(self._engine, f"EN_{function}")(self._handle, *given, *map(ctypes.byref, outputs))
        self._check(code)
        values = [each.value for each in outputs]
        values = [each.decode(self._encoding, "replace") if isinstance(each, bytes) else each for each in values]
        return values[0] if len(values) == 1 else values

    # These are called at every step of a long run, and cost a fifth of a general call.

    def node_value(self, at: int, code: int) -> float:
        self._check(self._engine.EN_getnodevalue(self._handle, at, code, self._to_number))
        return self._number.value

    def link_value(self, at: int, code: int) -> float:
        self._check(self._engine.EN_getlinkvalue(self._handle, at, code, self._to_number))
        return self._number.value

    def set_node_value(self, at: int, code: int, value: float) -> None:
        self._check(self._engine.EN_setnodevalue(self._handle, at, code, ctypes.c_double(value)))

    def set_link_value(self, at: int, code: int, value: float) -> None:
        self._check(self._engine.EN_setlinkvalue(self._handle, at, code, ctypes.c_double(value)))

    def node_values(self, code: int, into: np.ndarray) -> None:
        self._check(self._engine.EN_getnodevalues(self._handle, code, _address(into)))

    def link_values(self, code: int, into: np.ndarray) -> None:
        self._check(self._engine.EN_getlinkvalues(self._handle, code, _address(into)))

    def set_pattern(self, at: int, values: np.ndarray) -> None:
        self._check(self._engine.EN_setpattern(self._handle, at, _address(values), len(values)))

    def set_time(self, code: int, seconds: int) -> None:
        self._check(self._engine.EN_settimeparam(self._handle, code, ctypes.c_long(seconds)))

    def solve(self) -> int:
        """Apply the simple controls and balance the network. Returns the time."""
        seconds = ctypes.c_long()
        self.warning = self._engine.EN_runH(self._handle, ctypes.byref(seconds))
        self._check(self.warning)
        return seconds.value

    def advance(self) -> int:
        """Move the tanks and apply the rules, up to the next event. Returns the step."""
        seconds = ctypes.c_long()
        self._check(self._engine.EN_nextH(self._handle, ctypes.byref(seconds)))
        return seconds.value

    def each(self, count: int) -> range:
        """The indices of what has this code."""
        return range(1, self("getcount", count, gives="i") + 1)

    def close(self) -> None:
        self._engine.EN_closeH(self._handle)
        self._engine.EN_deleteproject(self._handle)

    def _check(self, code: int) -> None:
        if code > _LAST_WARNING:
            message = ctypes.create_string_buffer(256)
            self._engine.EN_geterror(code, message, 255)
            raise EngineError(message.value.decode(errors="replace"))

    def _for_c(self, argument: Any) -> Any:
        if isinstance(argument, str):
            return argument.encode(self._encoding)
        if isinstance(argument, np.ndarray):
            return _address(argument)
        return ctypes.c_double(argument) if isinstance(argument, float) else argument


def _address(values: np.ndarray) -> Any:
    """Of contiguous doubles."""
    return ctypes.byref(ctypes.c_double.from_buffer(values.data))


def byte_encoding(encoding: str) -> str:
    """That one, if EPANET can take it. It knows no wide characters and no byte-order mark."""
    return encoding if "[A]".encode(encoding) == b"[A]" else "utf-8"


@contextmanager
def opened(text: str, encoding: str = "utf-8") -> Iterator[Project]:
    """The network of this input file, whose IDs may have 31 bytes. A refusal quotes the lines that EPANET names."""
    encoding = byte_encoding(encoding)
    with tempfile.TemporaryDirectory() as folder:
        source, report, results = (Path(folder) / name for name in ("network.inp", "report", "results"))
        source.write_bytes(re.sub(r"\r\n?", "\n", text).encode(encoding))
        project = Project(library(), encoding)
        try:
            # The parser keeps its place in a line with C's strtok, which all threads share.
            one_at_a_time(project.__call__)("open", *map(bytes, (source, report, results)))
        except EngineError as error:
            project("close")  # which writes the report
            project.close()
            said = re.findall(r"Error 2(?!00)\d\d.*(?:\n(?!\s*Error).+)?", report.read_text(encoding, "replace"))
            raise EngineError("; ".join(" ".join(each.split()) for each in said[:_SHOWN]) or str(error)) from error
        try:
            project("setstatusreport", 0)
            project("setreport", "MESSAGES NO")  # a long run would fill the disk with them
            yield project
        finally:
            project.close()


@contextmanager
def opened_for_run(known: dict[str, Any]) -> Iterator[Project]:
    """The network of a graph's ``epanet`` facts. A run of it goes on where EPANET cannot balance a step."""
    if library() is None:
        raise EngineError("EPANET 2.3 is not installed; it comes with the extra 'epanet'")
    if not (known.get("written") or known.get("text")):
        raise EngineError("the graph does not hold its EPANET file")
    with opened(known.get("written") or known["text"], known.get("encoding", "utf-8")) as project:
        project("setoption", _EXTRA_TRIALS, 10.0)
        set_powers(project, known.get("powers", {}))
        yield project


def set_powers(project: Project, powers: dict[str, float]) -> None:
    """Give pumps these, in the file's unit, since 2.3.5 converts the kilowatts in a file twice."""
    for pump, power in powers.items():
        project("setlinkvalue", project("getlinkindex", pump, gives="i"), _POWER, power)
