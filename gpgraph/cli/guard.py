"""Keeping a command from writing over what it reads, and from ignoring an option."""

import warnings
from pathlib import Path
from typing import Any

from gpgraph.exceptions import DataWarning, InputError
from gpgraph.io.logs.source import Source

_INPUTS = ("data", "graph", "model", "network", "scenario", "tags", "layout")
_OUTPUTS = ("output", "plot", "modes", "risks")
_OF_READINGS = ("dayfirst", "tags", "timezone", "origin", "every", "layout")


def check_inputs_are_safe(command: str, options: dict[str, Any]) -> None:
    """Only ``update`` may replace its model, since the new one holds all of it."""
    outputs = [path for name in _OUTPUTS if (path := options.get(name))]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError("Two outputs have the same name.")
    given = [path for name in _INPUTS if (path := options.get(name)) and (command, name) != ("update", "model")]
    for output in (path for path in outputs if path.is_file()):
        for path in filter(Path.exists, given):
            is_inside = path.is_dir() and any(file.is_file() and output.samefile(file) for file in path.iterdir())
            files = Source(path, options.get("encoding")).inputs() if is_inside else [path]
            if any(map(output.samefile, files)):
                raise InputError(f"Cannot write {output}: it is one of the inputs. Choose another name.")


def warn_of_idle_options(options: dict[str, Any]) -> None:
    if options.get("data") is None:
        is_planning = str(options.get("model")).lower().endswith(".inp")
        names = _OF_READINGS if is_planning else (*_OF_READINGS, "encoding", "units")
        idle = [f"--{name}" for name in names if options.get(name) is not None]
        if idle:
            warnings.warn(f"Without data to read, {', '.join(idle)} cannot be used.", DataWarning, stacklevel=1)
