"""Tables of results as CSV files."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._core.atomic import PathLike, replacing
from .._core.memory import fits_in_memory
from .._core.tables import Row
from .._tables.numerals import MISSING

if TYPE_CHECKING:
    import xarray

CSV_FORMAT_VERSION = 1
# A spreadsheet runs a cell that starts so, also after a semicolon where that separates cells.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@－＝＋＠])")
# Names that would be read as a number, a date or a truth, and those that have the mark already.
_CONVERTED = re.compile(
    r"[\s.,($€£]*\d.*|'.*|true|false|inf|none"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d.*",
    re.I | re.S,
)


def is_csv(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".csv"


def write_tidy(dataset: "xarray.Dataset", path: PathLike) -> None:
    """A column for each axis and variable. Variables of other axes get rows of their own."""
    groups: dict[tuple[Any, ...], list[Any]] = {}
    for name, variable in dataset.items():
        groups.setdefault(variable.dims, []).append(name)
    size = sum(x.size * (x.ndim + 1) * 24.0 for x in dataset.values())
    fits_in_memory(f"the table {path}", size, "save it as NetCDF, under a name that ends in .nc")
    texts = [name for name, x in dataset.coords.items() if x.dtype.kind in "UO"]
    dataset = dataset.assign_coords({k: list(map(_as_name, dataset[k].values)) for k in texts})
    frames = [dataset[names].to_dataframe(axes).reset_index() for axes, names in groups.items()]
    labels = dict.fromkeys(
        name for frame in frames for name in frame if name not in dataset.data_vars
    )
    columns = [*labels, *dataset.data_vars, "format_version"]
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerow(map(_as_text, columns))
        for frame in frames:
            rows = frame.assign(format_version=CSV_FORMAT_VERSION).reindex(columns=columns)
            rows.to_csv(file, header=False, index=False, lineterminator="\n")


def _as_name(name: str) -> str:
    return _as_text("'" * bool(_CONVERTED.fullmatch(name) or MISSING.fullmatch(name)) + name)


def write_csv(rows: Sequence[Row], path: PathLike) -> None:
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, [*rows[0], "format_version"], lineterminator="\n")
        writer.writeheader()
        writer.writerows(
            {name: _as_text(cell) for name, cell in row.items()}
            | {"format_version": CSV_FORMAT_VERSION}
            for row in rows
        )


def _as_text(cell: Any) -> Any:
    """An apostrophe makes a spreadsheet show the rest as it is. Numbers get none."""
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell
