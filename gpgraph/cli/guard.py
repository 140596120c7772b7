"""Keeping a command from writing over what it reads."""

from pathlib import Path
from typing import Any

from gpgraph.base.errors import InputError
from gpgraph.io.logs.source import Source

_INPUTS, _OUTPUTS = ("data", "graph", "model", "tags"), ("output", "plot", "modes")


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
