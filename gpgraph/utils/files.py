"""Writing files whole or not at all, and one writer at a time."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from gpgraph.exceptions import InputError


def check_writable(path: Path) -> None:
    """Refuse a path that cannot become a file, before any long work is done for it."""
    target = _target(path)
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if target.is_symlink():
        raise InputError(f"Cannot write {path}: its links go round in a circle.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a device or a pipe, and not a file.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: the folder {target.parent} is read-only.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file with the suffix of ``path``, which takes its place if the block succeeds.

    A link stays, and the file that it points to is replaced. That keeps its mode, and its owner and group if it may.
    """
    check_writable(path)
    target = _target(path)
    temporary = target.with_name(f".gpgraph-{secrets.token_hex(4)}{path.suffix}")
    try:
        # What replaces a file is private until it has that file's mode.
        temporary.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        yield temporary
        if target.exists():
            _copy_owner(target, temporary)
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def locked(path: Path) -> AbstractContextManager:
    """Wait for any other thread or process that is inside this for the same file. It may be nested."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    return FileLock(target.with_name(f".{target.name}.lock"), is_singleton=True)


def _target(path: Path) -> Path:
    return Path(os.path.realpath(path)) if path.is_symlink() else path


def _copy_owner(source: Path, copy: Path) -> None:
    if not hasattr(os, "chown"):
        return
    status = source.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError):  # a user may only choose among their own groups
            os.chown(copy, owner, group)
