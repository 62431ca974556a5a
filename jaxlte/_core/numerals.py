"""Numbers as they are written in the cells of a table."""

import re

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
# Fortran drops the letter before an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d{2,})([+-]\d{3})", re.ASCII)
MISSING = re.compile(r"|[+-]?nan|na|n/a|null|#n/a", re.I)


def plain_numbers(cells: list[str], decimal: str) -> np.ndarray | None:
    """All at once, if no cell needs a closer look."""
    try:
        text = "\n".join(cells)
        if re.search(rf"[^-+0-9eE\n{decimal}]|,\n|,$", text):
            return None
        return np.array(text.replace(",", ".").split("\n"), float).reshape(len(cells))
    except (TypeError, ValueError):
        return None


def number_in(cell: str, decimal: str) -> float | None:
    if decimal == ",":
        # With decimal commas a point would group thousands, and a bare comma is a delimiter.
        if "." in cell or cell.endswith(","):
            return None
        cell = cell.replace(",", ".")
    if _NUMBER.fullmatch(cell):
        return float(cell.replace("D", "e").replace("d", "e"))
    bare = _BARE_EXPONENT.fullmatch(cell)
    return float("e".join(bare.groups())) if bare else None
