"""Writing results: over nothing but earlier results, and all together or not at all."""

import hashlib
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from bayesdemog.core.errors import InputError, listing

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

MANIFEST = ".bayesdemog.json"  # the checksum of each result, by its name


def refuse_to_replace(folder: Path, names: Iterable[str], inputs: Collection[Path]) -> None:
    """Refuse if writing files of these names would lose an input or any work of the user's."""
    manifest, lost = _manifest(folder), []
    for path in (folder / name for name in names):
        if not os.path.lexists(path):
            continue
        if path.exists() and any(path.samefile(other) for other in inputs):
            lost.append(f"{path.name}, which is an input")
        elif path.name not in manifest:
            lost.append(f"{path.name}, which bayesdemog did not write or has no checksum for")
        elif not path.is_file() or _checksum(path) != manifest[path.name]:
            lost.append(f"{path.name}, which has been changed")
        elif not os.access(path, os.W_OK):
            lost.append(f"{path.name}, which is read-only")
    if lost:
        raise InputError(
            f"Nothing was written, since the results would replace what is in {folder}: "
            f"{'; '.join(lost)}. Move that away, or choose another place with --out."
        )


def _manifest(folder: Path) -> dict[str, str]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / MANIFEST).read_bytes()))
    return {}


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def publishing(folder: Path, inputs: Collection[Path]) -> Iterator[Path]:
    """Yield an empty folder to write to, and then move all its files into ``folder``, or none."""
    work = Path(tempfile.mkdtemp(".partial", ".", folder))
    new, old = work / "new", work / "old"
    try:
        with (work / "lock").open("ab") as lock:
            _take(lock)
            new.mkdir()
            old.mkdir()
            try:
                yield new
            except InputError as error:
                raise InputError(
                    f"{error} {folder} is as it was.".replace(str(new), str(folder))
                ) from None
            checksums = {path.name: _checksum(path) for path in sorted(new.iterdir())}
            refuse_to_replace(folder, checksums, inputs)
            manifest = json.dumps(_manifest(folder) | checksums, indent=1)
            (new / MANIFEST).write_text(manifest, encoding="utf-8")
            _swap([MANIFEST, *checksums], folder, new, old)
    finally:
        _discard(work)
    # A run that was killed has left its folder, and has let go of its lock.
    for other in [path.parent for path in folder.glob(".????????.partial/old")]:
        with suppress(OSError):
            with (other / "lock").open("ab") as lock:
                abandoned = _take(lock)
            if abandoned:
                _discard(other)


def _take(lock: BinaryIO) -> bool:
    """Whether the file could be locked. It stays so until it is closed or the process ends."""
    with suppress(OSError):
        if sys.platform == "win32":
            msvcrt.locking(lock.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def _discard(work: Path) -> None:
    """Delete a run's hidden folder, unless it holds old results that nothing has replaced."""
    if all((work.parent / path.name).exists() for path in work.glob("old/*")):
        shutil.rmtree(work, ignore_errors=True)


def _swap(names: list[str], folder: Path, new: Path, old: Path) -> None:
    """Take the old files out before any new one goes in, and put them back after any failure."""
    try:
        for name in names[1:] + names[:1]:
            if (folder / name).exists():
                os.replace(folder / name, old / name)
        for name in names:
            os.replace(new / name, folder / name)
    except BaseException as error:
        stale = []
        for other in names:
            try:
                if not (new / other).exists():
                    (folder / other).unlink()
                if (old / other).exists():
                    os.replace(old / other, folder / other)
            except OSError:
                stale.append(other)
        if not isinstance(error, OSError):
            raise
        state = (
            f"{listing(stale)} may be stale, or left in {old}" if stale else "Nothing was changed"
        )
        raise InputError(
            f"{folder / name} cannot be replaced: {error.strerror}. If it is open in another "
            f"program, close it. {state}."
        ) from None
