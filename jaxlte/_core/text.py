"""The lines of a text file, in whatever encoding it was saved."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

MAX_TEXT_BYTES = 2**26
MAX_ARRAY_BYTES = 2**31

DELIMITERS = (";", "\t", "|", ",", " ")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Only spaces are normalised: the same rule would turn a superscript into a digit.
_PLAIN: dict[int, str | None] = {
    **dict.fromkeys([0xA0, 0x1680, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " "),
    **dict.fromkeys([0xFEFF, 0x200B, 0x1A]),
    0x2212: "-",
}


class Line(NamedTuple):
    """One line of a text file, with its number for messages."""

    number: int
    text: str

    def __str__(self) -> str:
        return f"line {self.number} ({self.text.strip()!r:.60})"


def check_size(path: Path, size: float, limit: int = MAX_ARRAY_BYTES) -> None:
    if size > limit:
        raise ValueError(
            f"{path} holds {size / 2**20:,.0f} MiB, and the limit for its kind of file is "
            f"{limit // 2**20:,} MiB; thin the data out"
            + (", or save it as .npy." if limit < MAX_ARRAY_BYTES else ".")
        )


def read_text(path: Path) -> str:
    check_size(path, path.stat().st_size, MAX_TEXT_BYTES)
    text = decoded_text(path.read_bytes())
    if "\0" in text:
        raise ValueError(
            f"{path} is not a text table, nor a raster that GDAL opens here (which needs the "
            "geotiff extra); export it as CSV, or save it as .npy."
        )
    return text


def decoded_text(raw: bytes) -> str:
    """The bytes may stop in the middle of a character."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(raw)
    except UnicodeError:
        # Numbers are ASCII in every legacy code page, so only titles can come out wrong.
        text = raw.decode("latin-1")
    return text.translate(_PLAIN)


def lines_of(text: str) -> list[Line]:
    lines = (Line(*pair) for pair in enumerate(re.split(r"\r\n|\r|\n", text), 1))
    return [line for line in lines if line.text.strip(" \t,;|")]
