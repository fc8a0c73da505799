"""The files that a user's problem or algorithm reads in a worker, so that a stored trial can be held against them."""

import contextlib
import functools
import hashlib
import os
import sys
from pathlib import Path
from typing import Any

from mf_envs.user_code import is_users_code

_OURS = ("mf_envs", "mf_agents", "importlib")  # what these open beneath a user's call is none of the user's data
_SYSTEM = ("/proc/", "/sys/", "/dev/", sys.prefix + os.sep, sys.base_prefix + "/lib/")
# For the life of the process, since a module reads its data once, at import, and serves many trials.
_read: dict[str, tuple[tuple[int, int], str]] = {}
_written: set[str] = set()


@functools.cache
def watch_reads() -> None:
    """For a worker's process alone, since a hook cannot be removed."""
    sys.addaudithook(_on_event)


def files_read() -> dict[str, str]:
    """The digest of each as it was read. A file beneath the current folder has a relative path."""
    return {path: digest for path, (_, digest) in _read.items() if path not in _written}


def have_changed(digests: dict[str, str]) -> bool:
    """Of those that this machine has."""
    return any(Path(path).is_file() and _digest(path) != digest for path, digest in digests.items())


def note_read(file: Any) -> None:
    with contextlib.suppress(OSError, ValueError):
        path, status = _name(file), Path(file).stat()
        stamp = status.st_mtime_ns, status.st_size
        if Path(path).is_file() and not path.startswith(_SYSTEM) and _read.get(path, [None])[0] != stamp:
            _read[path] = stamp, _digest(path)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or isinstance(arguments[0], int):
        return
    frame: Any = sys._getframe(1)  # noqa: SLF001
    while frame:
        name = str(frame.f_globals.get("__name__"))
        if name.partition(".")[0] in _OURS:
            return
        if is_users_code(name, Path(str(frame.f_globals.get("__file__", "site-packages")))):
            break
        frame = frame.f_back
    if frame and arguments[2] & (os.O_WRONLY | os.O_RDWR):
        _written.add(_name(os.fsdecode(arguments[0])))
    elif frame:
        note_read(os.fsdecode(arguments[0]))


def _name(file: Any) -> str:
    path = Path(file).absolute()
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _digest(path: str) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
