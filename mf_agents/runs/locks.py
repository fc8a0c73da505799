"""One writer at a time for a folder. The lock ends with its process, however that happens."""

import contextlib
import os
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from mf_agents.common.errors import RunError

_HEARTBEAT, _SILENCE = 5, 60  # seconds


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    if folder.exists() and not folder.is_dir():
        raise RunError(f"{folder} is a file. Choose a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            if _has_flock(folder):
                stack.enter_context(FileLock(folder / ".lock").acquire(blocking=False))
            else:
                stack.enter_context(_lease(folder / ".lease"))
        except (Timeout, FileExistsError):
            raise RunError(f"Another process is writing {folder}. Wait for it, or choose another folder.") from None
        yield


def _has_flock(folder: Path) -> bool:
    """Lustre and NFS are often mounted without it."""
    if os.name != "posix":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextlib.contextmanager
def _lease(path: Path) -> Iterator[None]:
    """A file that names its holder, who keeps touching it. That is all that another machine can see of the holder."""
    if _has_lapsed(path):
        path.unlink(missing_ok=True)
    with path.open("x") as file:
        file.write(f"{socket.gethostname()} {os.getpid()}")
    done = threading.Event()

    def keep_touching() -> None:
        while not done.wait(_HEARTBEAT):
            with contextlib.suppress(OSError):
                os.utime(path)

    threading.Thread(target=keep_touching, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        path.unlink(missing_ok=True)


def _has_lapsed(path: Path) -> bool:
    try:
        (host, _, process), age = path.read_text().partition(" "), time.time() - path.stat().st_mtime
        if host == socket.gethostname() and process.isdecimal():
            os.kill(int(process), 0)  # which only asks whether it is there
    except (FileNotFoundError, PermissionError):
        return False
    except ProcessLookupError:
        return True
    return age > _SILENCE
