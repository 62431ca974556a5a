"""The cells of ESRI's and GRASS's ASCII grids. GDAL reads any word among them as 0."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..._tables.numerals import MISSING

DRIVERS = ("AAIGrid", "GRASSASCIIGrid")
_HEADING = re.compile(r"\s*([A-Za-z_]{2,})[\s:]+(\S+)\s*")


def cells_of(path: Path, lines: Iterable[str], shape: tuple[int, int]) -> np.ndarray:
    """With NaN for no data. A row may run over several lines."""
    header: dict[str, str] = {}
    cells, count = np.empty(shape[0] * shape[1]), 0
    for number, line in enumerate(lines, 1):
        heading = None if count else _HEADING.fullmatch(line)
        if heading and (":" in line or not MISSING.fullmatch(heading[1])):
            header[heading[1].lower()] = heading[2]
            continue
        row = _numbers(path, f"line {number}", line, header.get("null", header.get("nodata_value")))
        if count + len(row) <= len(cells):
            cells[count : count + len(row)] = row
        count += len(row)
    if count != len(cells):
        raise ValueError(
            f"{path} is damaged: it holds {count:,} values, but its header promises {shape[0]:,} "
            f"rows of {shape[1]:,}."
        )
    marker = header.get("null", header.get("nodata_value", "nan"))
    (nodata,) = _numbers(path, "the header", marker, marker)
    # A raster of float32 is written with its cells rounded to that type, and its marker not.
    is_exact = float(nodata).is_integer() and abs(nodata) < 2**31
    with np.errstate(over="ignore"):
        kind = np.float64 if is_exact else np.float32
        cells[cells.astype(kind, copy=False) == kind(nodata)] = np.nan
    if abs(nodata) >= 3.4e38:  # writers round the largest float in their own ways
        cells[np.sign(nodata) * cells >= 3.4e38] = np.nan
    cells *= _numbers(path, "the header", header.get("multiplier", "1"), None)
    return cells.reshape(shape)


def _numbers(path: Path, place: str, text: str, marker: str | None) -> np.ndarray:
    words = text.replace(",", ".").replace("\x1a", " ").split()
    try:
        return np.array(words, float)
    except ValueError:
        words = ["nan" if w in ("*", marker) or MISSING.fullmatch(w) else w for w in words]
    try:
        return np.array(words, float)
    except ValueError as error:
        word = str(error).partition(": ")[2]
        raise ValueError(f"{path}: {place} holds {word:.40}, which is not a number.") from None
