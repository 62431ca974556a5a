"""Files that appear whole or not at all."""

import contextlib
import errno
import gc
import os
import tempfile
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

from .lock import machine

PathLike = str | os.PathLike[str]
_HEX = "[0-9a-f]"
# Every release starts a temporary name with a random UUID, which tells it from a user's file.
_RANDOM = f"{_HEX * 12}4{_HEX * 3}[89ab]{_HEX * 15}"
PARTIAL_FILES = f".{_RANDOM}.*partial"
# Seconds between attempts on a file in use. A virus scanner or an indexer soon lets go.
PAUSES = (0.0, 0.05, 0.2, 0.75)
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
_IN_USE = (
    "it is in use or protected, and Windows cannot replace a file that is open. Close it in other "
    "programs and delete (del) any result that reads from it, or choose another path."
)


def check_writable(path: PathLike) -> Path:
    """Refuse, before any work is done, a path that `replacing` could not write."""
    target = _check_place(path)
    file = target.resolve()
    # Giving a file its own name changes nothing, but Windows refuses that too if it is open.
    with contextlib.suppress(OSError):
        if not _succeeds(lambda: file.rename(file)):
            raise ValueError(f"cannot write {path}: {_IN_USE}")
    return target


def _check_place(path: PathLike) -> Path:
    target = Path(path).expanduser()
    try:
        if target.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder; give a file name.")
        if target.exists() and not target.is_file():
            raise ValueError(f"cannot write {path}: it is not a regular file; choose another path.")
        with tempfile.NamedTemporaryFile(dir=target.resolve().parent):
            return target
    except FileNotFoundError:
        raise ValueError(
            f"cannot write {path}: the folder {target.parent} does not exist or takes no files; "
            "create it or choose another path."
        ) from None
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}; choose another path.") from None


@contextlib.contextmanager
def replacing(path: PathLike, suffix: str = "", is_costly: bool = False) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` if the block succeeds.

    If `path` turns out to be in use, a file that `is_costly` to make again is kept beside it.
    """
    target = _check_place(path).resolve()
    temporary = target.with_name(
        f".{uuid.uuid4().hex}.{_writer(target)}-{os.getpid()}.partial{suffix}"
    )
    _remove_abandoned(target)
    is_stranded = False
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if not _succeeds(lambda: temporary.replace(target)):
            message = f"cannot write {path}: {_IN_USE} It is unchanged"
            if is_costly:
                beside = target.with_stem(f"{target.stem[:48]}-{uuid.uuid4().hex[:8]}")
                is_stranded = not _succeeds(lambda: temporary.rename(beside))
                message += f", and the new result is in {temporary if is_stranded else beside}"
            raise PermissionError(message + ".")
    except OSError as error:
        if error.errno not in _DISK_FAULTS:
            raise
        failure = OSError(
            f"cannot write {path}: {os.strerror(error.errno)}. Nothing was changed there; make "
            "room, or choose another disk."
        )
        failure.errno = error.errno
        raise failure from error
    finally:
        if not is_stranded:
            _discard(temporary)


def _succeeds(move: Callable[[], object]) -> bool:
    for pause in PAUSES:
        time.sleep(pause)
        with contextlib.suppress(PermissionError):
            move()
            return True
        gc.collect()  # a result that is no longer used may still map the file
    return False


def _discard(file: Path) -> None:
    """One that is in use stays, and must not hide the outcome of the write."""
    with contextlib.suppress(FileNotFoundError, PermissionError):
        file.unlink()


def _writer(target: Path) -> str:
    return f"{zlib.crc32(os.fsencode(f'{machine()} {target.name}')):08x}"


def _remove_abandoned(target: Path) -> None:
    """What a killed process on this machine left of the same file, which may be large."""
    if target.suffix != ".npz":  # checkpoints are many, and their folder is cleared as a whole
        for leftover in target.parent.glob(f".{_RANDOM}.{_writer(target)}-*.partial"):
            pid = leftover.stem.rpartition("-")[2]
            if pid.isdecimal() and not psutil.pid_exists(int(pid)):
                _discard(leftover)
