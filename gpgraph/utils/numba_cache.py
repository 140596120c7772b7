"""Numba's cache on disk, made safe. An entry that is stale, damaged or cannot be written only costs a compilation."""

import ast
import hashlib
import pickle
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher

from gpgraph.exceptions import InputError
from gpgraph.utils.files import replacing


class CachedDispatcher(CPUDispatcher):
    def enable_caching(self) -> None:
        with suppress(RuntimeError):  # no folder can be written, so each process compiles for itself
            self._cache = _Cache(self.py_func)


class _Cache(FunctionCache):
    def __init__(self, function: Any):
        super().__init__(function)
        self._cache_file = _Entries(Path(self.cache_path), self._impl.filename_base, function.__module__)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, InputError):  # such as a full disk
            super().save_overload(signature, compiled)


class _Entries:
    """A file for each signature of a function, which begins with a checksum of its machine code and of the sources.

    Numba's own entries watch the function's file alone, though the code of all that it calls is compiled into them.
    They also share an index, which two processes can leave pointing at each other's code.
    """

    def __init__(self, folder: Path, function: str, module: str):
        self._folder = folder
        self._function = function
        self._module = module

    def load(self, key: tuple) -> Any:
        try:
            checksum, _, code = self._path(key).read_bytes().partition(b"\n")
        except OSError:
            return None
        return pickle.loads(code) if checksum == self._checksum(code) else None

    def save(self, key: tuple, compiled: Any) -> None:
        code = serialize.dumps(compiled)
        with replacing(self._path(key)) as temporary:
            temporary.write_bytes(self._checksum(code) + b"\n" + code)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._function}.*.nbc"):
            path.unlink()

    def _path(self, key: tuple) -> Path:
        signature, processor, _ = key
        name = hashlib.sha256(f"{signature} {processor}".encode()).hexdigest()[:16]
        return self._folder / f"{self._function}.{name}.nbc"

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(_sources(self._module) + code).hexdigest().encode()


@cache
def _sources(module: str) -> bytes:
    """A digest of Numba's version, of a module, and of all that it imports from its own package at any remove."""
    package = module.partition(".")[0]
    texts: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name in texts or name.partition(".")[0] != package or name not in sys.modules:
            continue
        texts[name] = Path(str(sys.modules[name].__file__)).read_bytes()
        for line in ast.parse(texts[name]).body:
            if isinstance(line, ast.ImportFrom):
                waiting += [str(line.module), *(f"{line.module}.{each.name}" for each in line.names)]
    return hashlib.sha256(numba.__version__.encode() + b"".join(texts.values())).digest()
