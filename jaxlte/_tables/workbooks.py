"""An Excel workbook as the text of a table, so that it is read by the same rules."""

import re
import warnings
import zipfile
from pathlib import Path

from .._core.packages import needed
from .._core.text import MAX_TEXT_BYTES, check_size

# Unlike commas, semicolons and tabs, it casts no doubt on decimal marks or empty cells.
DELIMITER = "|"


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() in (".xlsx", ".xlsm") and zipfile.is_zipfile(path)


def workbook_text(path: Path) -> str:
    """Of the first sheet that holds anything. Each line has the number of its row."""
    import pandas as pd

    needed("openpyxl", f"reading {path}")
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()), MAX_TEXT_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles, which hold no data
            book = pd.read_excel(
                path, None, header=None, dtype=object, na_filter=False, engine="openpyxl"
            )
    except Exception as error:
        raise ValueError(f"{path} is damaged, or is no workbook; export it as CSV.") from error
    names = [name for name in book if not book[name].empty]
    if len(names) > 1:
        warnings.warn(
            f"{path} has the sheets {', '.join(names):.120}, and {names[0]} was read. Save the "
            "one that you mean as a file of its own.",
            stacklevel=1,
        )
    if not names:
        return ""
    sheet = book[names[0]]
    sheet = sheet.loc[:, (sheet != "").any().cummax()]  # a table need not start in column A
    # pandas gives NaN for a formula that failed, which must not pass for missing data.
    text = sheet.to_csv(
        sep=DELIMITER, header=False, index=False, na_rep="#VALUE!", lineterminator="\n"
    )
    return re.sub(r'\A([|"]*\n)+', lambda blank: "\n" * blank[0].count("\n"), text)
