"""JSON and TOML files."""

import json
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpgraph.exceptions import InputError
from gpgraph.io.text.decoding import read_text

MAX_NESTING = 32
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*){{{MAX_NESTING}}}""")


def read_json(path: Path, encoding: str | None = None) -> dict[str, Any]:
    """The object that a JSON file holds."""
    found = _parsed(path, read_text(path, encoding), json.loads, "JSON")
    if not isinstance(found, dict):
        raise InputError(f"{path} holds no JSON object.")
    return found


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if _DEEP_KEY.search(text):  # tomllib's time and memory grow with the square of a key's parts
        raise _too_deep(path)
    return _parsed(path, text, tomllib.loads, "TOML")


def _parsed(path: Path, text: str, loads: Callable[[str], Any], form: str) -> Any:
    try:
        found = loads(text)
    except RecursionError:
        raise _too_deep(path) from None
    except ValueError as error:
        raise InputError(f"{path} is not {form}: {error}.") from error
    if _is_too_deep(found):
        raise _too_deep(path)
    return found


def _too_deep(path: Path) -> InputError:
    return InputError(f"{path} is nested too deeply; the limit is {MAX_NESTING} levels.")


def _is_too_deep(document: Any) -> bool:
    level = [document] if isinstance(document, dict | list) else []
    for _ in range(MAX_NESTING):
        children = (each.values() if isinstance(each, dict) else each for each in level)
        level = [child for group in children for child in group if isinstance(child, (dict, list))]
    return bool(level)
