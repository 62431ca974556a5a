"""Tables of results, as CSV and as text."""

import csv
from collections.abc import Sequence
from typing import Any

from .._core.atomic import PathLike, replacing

Row = dict[str, Any]

CSV_FORMAT_VERSION = 1


def write_csv(rows: Sequence[Row], path: PathLike) -> None:
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, [*rows[0], "format_version"], lineterminator="\n")
        writer.writeheader()
        writer.writerows(row | {"format_version": CSV_FORMAT_VERSION} for row in rows)


def aligned(lines: Sequence[Sequence[Any]]) -> str:
    cells = [[str(cell) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)
