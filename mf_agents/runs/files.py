"""Writing files: each is replaced in one step, and only if it is still as this library last wrote it."""

import contextlib
import csv
import errno
import hashlib
import io
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from mf_agents.runs.migrations import written_before_digests
from mf_envs.arguments import warn

_DIGESTS = ".written"  # a folder with a file for each one, so that two commands never write the same


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """The old file stays whole until the new one is whole and on the disk. It is for names that no user would take."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        draft.unlink(missing_ok=True)
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"Could not write {path}: {error.strerror}. What was there is unchanged.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink(missing_ok=True)


def is_users(path: Path) -> bool:
    """Whether a file is there that somebody else wrote, or changed."""
    if not path.is_file():
        return False
    if not (path.parent / _DIGESTS).is_dir():
        return path not in written_before_digests(path.parent)
    known = path.parent / _DIGESTS / f"{path.name}.sha256"
    return not (known.is_file() and _digest(path.read_bytes()) in known.read_text().split())


def claim(paths: Iterable[Path], overwrite: bool) -> None:
    """Before any work: refuse files of the user's own, or with `overwrite` take them over."""
    theirs = [path for path in paths if is_users(path)]
    if theirs and not overwrite:
        raise ValueError(
            f"This would replace {', '.join(map(str, theirs))}, which mfq did not write, or which changed since. Move "
            "that away, choose another folder, or add --overwrite."
        )
    for path in theirs:
        _vouch_for(path)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _vouch_for(path: Path, *coming: bytes) -> None:
    """For what is there and what is to come, since the process may be killed between the two."""
    folder = path.parent / _DIGESTS
    if not folder.is_dir():
        earlier = written_before_digests(path.parent)
        folder.mkdir(exist_ok=True)
        for other in earlier:
            _vouch_for(other)
    with replacing(folder / f"{path.name}.sha256") as file:
        file.write(" ".join(map(_digest, [*coming, *([path.read_bytes()] if path.is_file() else [])])).encode())


def write_bytes(path: Path, content: bytes) -> None:
    if is_users(path):
        raise FileExistsError(errno.EEXIST, f"{path} is not as mfq wrote it")
    _vouch_for(path, content)
    with replacing(path) as file:
        file.write(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def json_text(value: Any) -> str:
    return json.dumps(value, indent=2) + "\n"


def write_json(path: Path, value: Any) -> None:
    write_text(path, json_text(value))


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    def inert(value: Any) -> Any:  # a spreadsheet would run text that begins like a formula
        return "'" + value if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value

    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: inert(value) for name, value in row.items()} for row in rows)
    write_text(path, text.getvalue())


@contextlib.contextmanager
def going_on_without(path: Path, warned: set[Path] | None = None) -> Iterator[None]:
    """A file that only repeats results must not cost them, as when a spreadsheet holds it open."""
    try:
        yield
    except OSError as error:
        if warned is None or path not in warned:
            cause = os.strerror(error.errno) if error.errno else error
            fix = "Close any program that holds it, or make it writable."
            if isinstance(error, FileExistsError):
                cause, fix = "somebody else wrote or changed it", "Move it away, or add --overwrite (overwrite=True)."
            warn(
                f"Could not write {path}: {cause}. It is missing or out of date, and the work goes on without it. {fix}"
            )
        if warned is not None:
            warned.add(path)
