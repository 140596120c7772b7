"""The cache of compiled loops, on a package of two files in which one calls the other."""

import importlib
import sys

import pytest

from gpgraph.utils import numba_cache

HEADER = "from gpgraph.utils.compiling import compiled\n"
OUTER = HEADER + "from loops.inner import step\n@compiled\ndef twice(x):\n    return 2 * step(x)\n"
INNER = HEADER + "@compiled\ndef step(x):\n    return x + {}\n"


@pytest.fixture
def package(tmp_path, monkeypatch):
    (folder := tmp_path / "loops").mkdir()
    for name, text in (("__init__", ""), ("outer", OUTER), ("inner", INNER.format(1))):
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    return folder


def as_a_new_process():
    """What it computes, and whether that came from the cache."""
    for name in ("loops", "loops.inner", "loops.outer"):
        sys.modules.pop(name, None)
    numba_cache._sources.cache_clear()
    twice = importlib.import_module("loops.outer").twice
    return twice(1.0), bool(twice.stats.cache_hits)


def test_a_change_in_a_called_file_is_compiled(package):
    assert [as_a_new_process(), as_a_new_process()] == [(4, False), (4, True)]
    (package / "inner.py").write_text(INNER.format(2))
    assert [as_a_new_process(), as_a_new_process()] == [(6, False), (6, True)]


@pytest.mark.parametrize(
    "damage", [lambda code: b"", lambda code: code[:-100], lambda code: code[:999] + bytes(64) + code[1063:]]
)
def test_a_damaged_entry_is_compiled_and_replaced(package, damage):
    as_a_new_process()
    for path in package.rglob("*.nbc"):
        path.write_bytes(damage(path.read_bytes()))
    assert [as_a_new_process(), as_a_new_process()] == [(4, False), (4, True)]


def test_a_full_disk_stops_nothing_and_leaves_nothing(package, monkeypatch):
    def full(path, content):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_bytes", full)
    assert [as_a_new_process(), as_a_new_process()] == [(4, False), (4, False)]
    assert not list((package / "__pycache__").iterdir())
