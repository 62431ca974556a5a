"""The text of a file, and the limits on a file's size."""

from pathlib import Path

from .packages import needed

MAX_TEXT_BYTES = 2**26
MAX_ARRAY_BYTES = 2**31

CODE_PAGE = "cp1252"
# A few names are too little to tell code pages apart, and numbers are the same in all of them.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", CODE_PAGE)
# Only spaces are normalised: the same rule would turn a superscript into a digit.
_PLAIN: dict[int, str | None] = {
    **dict.fromkeys([0xA0, 0x1680, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " "),
    **dict.fromkeys([0xFEFF, 0x200B, 0x1A]),
    0x2212: "-",
}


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


def encoding_of(raw: bytes) -> str:
    found = needed("chardet", "reading a text file").detect(
        raw, max_bytes=MAX_TEXT_BYTES, include_encodings=_ENCODINGS, compat_names=False
    )
    return found["encoding"] or CODE_PAGE  # it names none for binary data, which callers refuse


def decoded_text(raw: bytes) -> str:
    """The bytes may stop in the middle of a character."""
    return raw.decode(encoding_of(raw), "replace").translate(_PLAIN)
