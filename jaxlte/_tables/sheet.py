"""The lines of a text table, and the pandas frame of their cells."""

import csv
import dataclasses
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_REMARK = re.compile(r'\s[#%!](?!N/A|[A-Z/0]+[!?])(?=\s|[A-Za-z])[^"]*$')
# A name may hold these signs, as "Ward #B" does.
_REMARK_AMONG_NAMES = re.compile(r'(?<=\d)\s+#(?=\s|[A-Za-z])[^"]*$')


class RaggedRow(ValueError):
    """A row with more or fewer cells than its table has columns."""

    def __init__(self, place: str, count: int, width: int) -> None:
        super().__init__(f"{place} has {count} columns, but the table has {width}.")
        self.place, self.count = place, count


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A text table with its delimiter. Which line is its header is for the caller to say."""

    path: Path
    lines: dict[int, str]  # by their numbers, without the blank ones
    rows: list[int]  # the lines that are not comments
    has_names: bool  # its cells may name nodes, and must then be kept to the letter
    delimiter: str  # a space stands for any run of spaces and tabs; ", " leaves decimal commas

    def place(self, line: int) -> str:
        return f"{self.path}: line {line} ({self.lines[line].strip()!r:.60})"

    def cells(self, line: int, width: int = 2) -> list[str]:
        """Of one line, without the empty ones at its end."""
        return self.cut(self.without_remark(line, width))

    def headings(self, line: int) -> list[str]:
        """A header may be written as a comment."""
        return self.cut(self.lines[line].lstrip("#% "))

    def cut(self, text: str) -> list[str]:
        cells = list(map(_bare, self.split(text)))
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def split(self, text: str) -> list[str]:
        """The cells as they are written, with the empty ones."""
        if '"' not in text:
            return text.split(None if self.delimiter == " " else self.delimiter)
        plain, mark = self._for_parser(text.strip() if self.delimiter == " " else text)
        try:
            return next(csv.reader([plain], delimiter=mark, skipinitialspace=True))
        except csv.Error:
            return [text]

    def _for_parser(self, text: str) -> tuple[str, str]:
        """csv and pandas cut at one character, and before a quote they skip only spaces."""
        mark = "\x1f" if self.delimiter == ", " else self.delimiter
        text = text.replace(self.delimiter, mark)
        return text if mark == "\t" else text.replace("\t", " "), mark

    def without_remark(self, line: int, width: int) -> str:
        """A sign before the last of `width` cells belongs to its cell, and starts no remark."""
        text = self.lines[line]
        if not ("#" in text or "%" in text or "!" in text):
            return text
        bare = (_REMARK_AMONG_NAMES if self.has_names else _REMARK).sub("", text)
        return bare if self.delimiter == " " or bare.count(self.delimiter) >= width - 1 else text

    def frame(self, rows: Sequence[int], width: int) -> "pd.DataFrame":
        """The cells of these lines as text, indexed by the numbers of the lines."""
        import pandas as pd

        texts = {line: self.without_remark(line, width) for line in rows}
        if any(map(self._leaves_quote_open, texts.values())):
            texts = self._without_stray_quotes(texts, width) or self._joined(texts)
        # pandas pads a short row and drops the end of a long one, without a word.
        for line, text in texts.items():
            cells = self.split(text)
            if len(cells) != width and (len(cells) < width or any(map(str.strip, cells[width:]))):
                raise RaggedRow(self.place(line), len(cells), width)
        plain, mark = self._for_parser("\n".join(texts.values()) + "\n")
        frame = pd.read_csv(
            io.StringIO(plain),
            sep=r"\s+" if mark == " " else mark,
            header=None,
            usecols=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
        bare = np.frompyfunc(_bare, 1, 1)(frame.to_numpy())
        return pd.DataFrame(bare, pd.Index(list(texts), name="line"), dtype=object)

    def _leaves_quote_open(self, text: str) -> bool:
        """It would then swallow one more cell."""
        return '"' in text and self.split(f"{text}{self.delimiter}x")[-1] != "x"

    def _without_stray_quotes(self, texts: dict[int, str], width: int) -> dict[int, str] | None:
        """If each line is a whole row even so. GBIF, for one, does not quote its notes."""
        bare = {line: text.replace('"', "") for line, text in texts.items()}
        if self.has_names or any(len(self.split(text)) < width for text in bare.values()):
            return None
        return {k: bare[k] if self._leaves_quote_open(text) else text for k, text in texts.items()}

    def _joined(self, texts: dict[int, str]) -> dict[int, str]:
        """One text for each row, since a cell in quotes may hold line breaks."""
        # A quote that closes in the middle of a cell was a stray one.
        goes_on = re.compile(rf'([^"]|"")*+($|"($|\s|{re.escape(self.delimiter)}))')
        joined, lines = {}, iter(texts.items())
        for line, text in lines:
            parts, is_open = [text], self._leaves_quote_open(text)
            while is_open:
                _, more = next(lines, (0, None))
                if more is None or not goes_on.match(more):
                    raise ValueError(f"{self.place(line)} opens a quote that is not closed.")
                parts.append(more)
                is_open = self._leaves_quote_open('"' + more)
            # The name of a node is one line, however a spreadsheet wrapped it.
            joined[line] = ("" if self.has_names else "\n").join(parts)
        return joined


def _bare(cell: str) -> str:
    """An apostrophe at one end alone belongs to the cell, as in 's-Hertogenbosch."""
    cell = cell.strip()
    return cell[1:-1] if len(cell) > 1 and cell[0] == "'" == cell[-1] else cell
