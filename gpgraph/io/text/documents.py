"""JSON and TOML files."""

import json
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpgraph.base.errors import InputError
from gpgraph.io.text.decoding import read_text

MAX_NESTING = 32


def read_json(path: Path, encoding: str | None = None) -> dict[str, Any]:
    """The object that a JSON file holds."""
    found = _parsed(path, encoding, json.loads, "JSON")
    if not isinstance(found, dict):
        raise InputError(f"{path} holds no JSON object.")
    return found


def read_toml(path: Path) -> dict[str, Any]:
    return _parsed(path, None, tomllib.loads, "TOML")


def _parsed(path: Path, encoding: str | None, loads: Callable[[str], Any], form: str) -> Any:
    text = read_text(path, encoding)
    too_deep = InputError(f"{path} is nested too deeply; the limit is {MAX_NESTING} levels.")
    try:
        found = loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{path} is not {form}: {error}.") from error
    if _is_too_deep(found):
        raise too_deep
    return found


def _is_too_deep(document: Any) -> bool:
    level = [document] if isinstance(document, dict | list) else []
    for _ in range(MAX_NESTING):
        children = (each.values() if isinstance(each, dict) else each for each in level)
        level = [child for group in children for child in group if isinstance(child, (dict, list))]
    return bool(level)
