"""Every file holds the same map: 2 wide in y, 3 in x, with one missing corner at the top right."""

import numpy as np
import pytest
import scipy.io
import xarray
from PIL import Image

import jaxlte as lte

MAP = np.array([[1, 4], [2, 5], [3, np.nan]])
TOP_FIRST = MAP.T[::-1]


def text(content):
    return lambda path: path.write_text(content)


def geotiff(is_north_up):
    def write(path):
        rasterio = pytest.importorskip("rasterio")
        transform = rasterio.Affine(30, 0, 5e5, 0, -30 if is_north_up else 30, 4e6)
        options = {"width": 3, "height": 2, "count": 1, "dtype": "int16", "nodata": -99}
        with rasterio.open(path, "w", "GTiff", transform=transform, **options) as file:
            file.write(
                np.nan_to_num(TOP_FIRST if is_north_up else MAP.T, nan=-99).astype("int16"), 1
            )

    return write


def netcdf(path):
    variables = {"depth": (("time", "lat", "lon"), [TOP_FIRST]), "other": ("lon", [0, 0, 0])}
    xarray.Dataset(variables, {"lat": [50, 49], "lon": [7, 8, 9]}).to_netcdf(path)


WRITERS = {
    "array.npy": lambda path: np.save(path, MAP),
    "meshgrid.npz": lambda path: np.savez(path, x=[0, 1, 2], y=[0, 1], h=MAP.T),
    "meshgrid.mat": lambda path: scipy.io.savemat(
        path, {"X": [0, 1, 2], "Y": [1, 0], "h": TOP_FIRST}
    ),
    "lists.json": text("[[1, 4], [2, 5], [3, null]]"),
    "matrix.txt": text("4 5 NaN\n1 2 3\n"),
    "matrix.csv": text("4;5,0;\n1;2;3\n"),
    "frame.csv": text(",0,1,2\n0,4,5,\n1,1,2,3\n"),
    "labelled.csv": text(",10,20,30\n0,1,2,3\n5,4,5,\n"),
    "records.csv": text("Lat,Lon,h\n0,0,1\n1,0,4\n0,2,3\n1,1,5\n0,1,2\n"),
    "units.csv": text("y,x,h\nkm,km,m\n0,0,1\n1,0,4\n0,2,3\n1,1,5\n0,1,2\n"),
    "north.tif": geotiff(True),
    "south.tif": geotiff(False),
    "grid.asc": text(
        "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -9\n4 5 -9\n1 2 3\n"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_north_stays_up_and_nothing_is_transposed(name, tmp_path):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(lte.read_map(tmp_path / name).values, MAP)


def test_a_netcdf_variable_must_be_named_if_there_are_several(tmp_path):
    netcdf(tmp_path / "a.nc")
    np.testing.assert_array_equal(lte.read_map(tmp_path / "a.nc", "depth").values, MAP)
    with pytest.raises(ValueError, match="any of depth, other"):
        lte.read_map(tmp_path / "a.nc")


def test_a_picture_is_inside_where_it_is_light(tmp_path):
    Image.fromarray(np.uint8([[250, 3, 0], [200, 255, 40]])).save(tmp_path / "mask.png")
    problem = lte.Problem(
        lte.SIS(), 0.5, lte.Neumann(), (3, 2), mask=lte.read_map(tmp_path / "mask.png")
    )
    inside = np.asarray(lte.discretize(problem, n=(2, 3)).cells) > 0
    assert inside.T.tolist() == [[1, 1, 0], [1, 1, 0], [1, 0, 0], [1, 0, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1,2\n0.5,0.5,0.5\n0.5,0.5,0.5", "pandas"),
        ("1 2 3\n4 5\n", "line 2"),
        (",,\n1,2,3\n4,5,6", "Write NaN"),
        ("1,2,\n4,5,", "Write NaN"),
        ("x,y,h\n0,0,1\n0,0,2", "repeat"),
    ],
)
def test_doubts_are_named(content, message, tmp_path):
    (tmp_path / "map.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        lte.read_map(tmp_path / "map.csv")


def test_a_missing_corner_is_not_taken_for_coordinates(tmp_path):
    (tmp_path / "map.csv").write_text(",2,7,3\n4,1,1,1\n5,1,1,1")
    assert lte.read_map(tmp_path / "map.csv").values.shape == (4, 3)
