"""What a command may write over."""

from collections.abc import Callable
from pathlib import Path

import click

from .._core.atomic import PathLike, check_writable

force_option = click.option("--force", is_flag=True, help="Replace an output of another kind.")

_PICTURES = (b"\x89PNG", b"%PDF", b"%!PS", b"\xff\xd8\xff", b"GIF8", b"II*\0", b"MM\0*", b"RIFF")
# The column by which the table of each kind of result is known.
_COLUMNS = {
    "solution": "u",
    "observation": "value",
    "passage": "times",
    "answer": "error",
    "scan": "dt",
}


def check_output(path: PathLike, is_own_kind: Callable[[Path], bool], force: bool) -> None:
    """An output replaces only an empty file or one of its own kind, unless forced."""
    target = check_writable(path)
    if not (force or not target.exists() or not target.stat().st_size or is_own_kind(target)):
        raise ValueError(
            f"{path} exists, and is not the kind of file that would be written there; "
            "choose another name, or pass --force to replace it."
        )


def result(kind: str) -> Callable[[Path], bool]:
    def is_result(path: Path) -> bool:
        from .._files.netcdf import open_result

        try:
            with open_result(path) as dataset:
                return dataset.attrs.get("kind") == kind
        except ValueError:
            header = _header(path)
            stems = {name.partition(b"_")[0].decode("latin-1") for name in header}
            return (
                b"format_version" in header
                and "scheme" not in stems
                and _COLUMNS.get(kind) in stems
            )

    return is_result


def table(column: str) -> Callable[[Path], bool]:
    def is_table(path: Path) -> bool:
        return {b"scheme", b"format_version", column.encode()} <= _header(path)

    return is_table


def check_report(path: Path) -> bool:
    return b'"kind": "check"' in _start(path)


def picture(path: Path) -> bool:
    start = _start(path)
    return start.startswith(_PICTURES) or b"<svg" in start or start[4:8] == b"ftyp"


def _header(path: Path) -> set[bytes]:
    return set(_start(path).partition(b"\n")[0].strip().split(b","))


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(2048)
