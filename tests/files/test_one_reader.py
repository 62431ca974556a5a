"""Every kind of table is decoded, cut and read by the same rules."""

import subprocess
import sys

import numpy as np
import pytest

import jaxlte as lte

VALUES = [0.5, 1.25, 2, 4]
# The header and the first cells of each row, before a value.
KINDS = {
    "edges": ("from|to|rate", ["Köln|NA", "NA|007", "007|1e3", "1e3|Köln"]),
    "sizes": ("town|size", ["Köln", "NA", "007", "1e3"]),
    "profile": ("x|Größe", ["0", "1", "2", "3"]),
    "list": ("x|y|Größe", ["0|0", "0|1", "1|0", "1|1"]),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


def text_of(kind, marks=",."):
    header, starts = KINDS[kind]
    rows = (f"{start}|{value}" for start, value in zip(starts, VALUES, strict=True))
    return "\n".join([header, *rows]).replace(".", marks[1]).replace("|", marks[0])


def values_in(path, kind):
    if kind in ("profile", "list"):
        return np.ravel(lte.read_map(path).values).tolist()
    network = lte.Network.from_edges(*([path] if kind == "edges" else [[], path]))
    assert network.names == ("Köln", "NA", "007", "1e3")
    return (network.rates if kind == "edges" else network.sizes).tolist()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(path, kind, encoding):
    path.write_text(text_of(kind), encoding)
    assert values_in(path, kind) == VALUES


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "marks", [",.", ";,", "\t,", "|.", " ,", (", ", "."), (" | ", ","), (",\t", ".")]
)
def test_delimiters_among_titles_and_comments(path, kind, marks):
    text = f"Survey, final\n\n{text_of(kind, marks)}  # checked, twice\n% the end\n"
    path.write_text(text, "utf-8", newline="\r\n")
    assert values_in(path, kind) == VALUES


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("last", "message"),
    [("oops", "line 6.*'oops'.* not a"), ("4,7", "line 6 .* has [34] (cells|columns)")],
)
def test_a_damaged_row_is_named(path, kind, last, message):
    path.write_text("# a note\n" + text_of(kind).removesuffix("4") + last, "utf-8")
    with pytest.raises(ValueError, match=message):
        values_in(path, kind)


@pytest.mark.parametrize("encoding", ["cp1251", "cp850", "shift_jis"])
def test_numbers_are_read_in_any_code_page(path, encoding):
    title = {"cp1251": "Плотность", "cp850": "Grün", "shift_jis": "密度"}[encoding]
    path.write_text(f"{title}\n0.5\n1.25\n2\n4", encoding)
    assert values_in(path, "profile") == VALUES


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_one_accent_far_down_a_file(path, encoding):
    path.write_text("Ayr,Bray,1\n" * 30_000 + "Ayr,Köln,1\n", encoding)
    assert lte.Network.from_edges(path).names == ("Ayr", "Bray", "Köln")


@pytest.mark.parametrize(
    "text", ["0,5\n1,25", "density\n0,5\n1,25", "A 0,5\nB 1,25", "0,5, 1,5\n2,5, 3,5"]
)
def test_a_comma_that_reads_two_ways_is_refused(path, text):
    path.write_text(text)
    with pytest.raises(ValueError, match="may be a decimal comma"):
        lte.read_map(path)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a, b\n1,5, 2\n3, 4,5", [[1.5, 2], [3, 4.5]]),
        ("a\t\tb\n1.5\t\t2\n3\t\t4.5", [[1.5, 2], [3, 4.5]]),
        ("V1 V2\n1 1.5 2\n2 3 4.5", [[1.5, 2], [3, 4.5]]),
        ("\t1.5\t2\n\t#N/A\t4.5", [[1.5, 2], [np.nan, 4.5]]),
        ("1,5;NA\n2,5;NA\nNA;NA", [[1.5, np.nan], [2.5, np.nan], [np.nan, np.nan]]),
        ("1.5\t\t2\n3\t4.5\t", [[1.5, np.nan, 2], [3, 4.5, np.nan]]),
        ("\ty\t10\t11\n\t51\t1.5\t2\n\t50\t3\t4.5", [[1.5, 2], [3, 4.5]]),
    ],
)
def test_cells_stay_in_their_columns(path, text, rows):
    path.write_text(text)
    np.testing.assert_array_equal(np.transpose(lte.read_map(path).values)[::-1], rows)


@pytest.mark.parametrize("text", ["1.5\t\t2\n3\t\t4.5", "1.5\t2\n\t\n3\t4.5"])
def test_a_row_or_column_of_bare_tabs_is_left_out_with_a_warning(path, text):
    path.write_text(text)
    with pytest.warns(UserWarning, match="of empty cells"):
        assert lte.read_map(path).values.shape == (2, 2)


def test_a_labelled_row_that_ends_in_a_gap_is_no_title(path):
    path.write_text("A,1.5,2,\nB,3,4.5,5")
    with pytest.raises(ValueError, match="line 1"):
        lte.read_map(path)


def test_quotes_after_a_tab_are_no_part_of_a_name(path):
    path.write_text('Ayr,\t"Paris, TX",\t1')
    assert lte.Network.from_edges(path).names == ("Ayr", "Paris, TX")


def test_a_row_with_spaces_far_down_a_file_with_tabs(path):
    path.write_text("1\t2.5\n" * 500 + "3 4.5\n" + "1\t2.5\n" * 500)
    assert lte.read_map(path).values[:, 500].tolist() == [3, 4.5]


def test_a_cell_with_line_breaks_keeps_the_numbers_of_later_lines(path):
    path.write_text('x,y,h,note\n0,0,1,"two\nlines"\n0,1,oops,\n1,0,3,')
    with pytest.raises(ValueError, match="line 4 holds 'oops'"):
        lte.read_map(path)


@pytest.mark.slow
def test_importing_jaxlte_leaves_out_the_readers_packages():
    code = "import sys, jaxlte; sys.exit(bool({'pandas', 'chardet'} & sys.modules.keys()))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
