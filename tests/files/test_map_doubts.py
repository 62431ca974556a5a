"""Files that could be misread without a word."""

import numpy as np
import pandas as pd
import pytest
import xarray
from PIL import Image

import jaxlte as lte
from jaxlte._files.maps import read_map
from tests.support.sample_map import HOLES, MAP, STACK, TOP_FIRST, check, field, points

ESRI = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value "
GRASS = "north: 2\nsouth: 0\neast: 2\nwest: 0\nrows: 2\ncols: 2\n"
PIVOT = points().pivot(index="lat", columns="lon", values="hab")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.txt"


def saved(data, path):
    data.to_netcdf(path, engine="h5netcdf")
    return path


@pytest.mark.parametrize(
    "text",
    [
        f"{ESRI}-9999.9\n-9999.900390625 0\n1.5 2\n",
        f"{ESRI}-3.4e38\n-3.3999999521443642e38 0\n1.5 2\n",
        f"{ESRI}-3.4028235e38\n-3.402823e38 0\n1.5 2\n",
        f"{ESRI}-9999\nNA 0\n1.5 2\n",
        f"{GRASS}* 0\n1.5 2\n",
        f"{GRASS}null: *\nmultiplier: 0.5\n* 0\n3 4\n",
    ],
    ids=range(6),
)
def test_missing_cells_of_ascii_grids(path, text):
    path.write_text(text)
    check(path, [[1.5, np.nan], [2, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{ESRI}-9\n1 2 3\n4 5 6\n", "6 values"),
        (f"{ESRI}-9\n1 oops\n4 5\n", "line 7 holds 'oops'"),
        (points().assign(hab="forest", fid=range(24)).to_csv(), "variable='fid'"),
        (points().assign(hab="forest", year=2020).to_csv(), "variable='year'"),
        (points().assign(hab=9, habitat_id=range(24)).to_csv(), "variable=.*habitat_id"),
        ("year,week,h\n2020,51,1\n2020,52,2\n2021,1,3", "year, week.*axes="),
        ("month,day,h\n1,30,1\n1,31,2\n2,1,3", "month, day.*axes="),
        ("year,doy,h\n2021,365,1\n2021,366,2\n2022,1,3", "line 3 are not a date"),
        ("date,h\n01/01/68,1\n01/01/69,2", "century"),
        ("date,h\n20-01-13,1\n20-01-14,2", "'%y-%m-%d'"),
        ("month,h\nNov-20,1\nDec-20,2", "date_format='%b-%y'"),
        ('{"columns":["x","y","v"],"index":[],"data":[]}', "empty"),
    ],
    ids=range(12),
)
def test_refusals(path, text, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        lte.read_map(path)


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        *[
            (PIVOT.rename_axis(c).to_csv(), "corner", {"layout": "pivot"})
            for c in ("NaN", "0", "6")
        ],
        (PIVOT.T.to_json(orient="split"), "axes='x=1'", {"axes": "x=1"}),
        (PIVOT.to_json(orient="split"), "axes='y=1'", {"axes": "y=1"}),
        (points().replace({"lon": {14: 15, 15: 17}}).to_csv(), "layout=", {"layout": "uneven"}),
    ],
    ids=range(6),
)
def test_a_warning_names_the_argument_that_settles_it(path, text, message, options):
    path.write_text(text)
    with pytest.warns(UserWarning, match=message):
        lte.read_map(path)
    check(path, **options)


def test_an_initial_field_gains_no_missing_rows(path):
    points().replace({"lon": {14: 15, 15: 17}}).to_csv(path)
    np.testing.assert_allclose(read_map(path, ndim=2, is_initial=True).values, MAP)


@pytest.mark.parametrize("text", ["x\ty\tv\n0\t0\t934\n1\t0\t1,034", "934\t1,034\n1,134\t2,234"])
def test_commas_may_group_thousands(path, text):
    path.write_text(text)
    with pytest.warns(UserWarning, match="thousands"):
        lte.read_map(path)
    path.write_text(text.replace("\t", ";"))
    lte.read_map(path)


@pytest.mark.parametrize(
    ("text", "units", "times"),
    [
        ("year,doy,h\n2020,365,1\n2020,366,2\n2021,1,3", "days", [0, 1, 2]),
        ("date,h\n202011,1\n202012,2\n202101,3", "days", [0, 30, 61]),
        ("time,h\n20200130,1\n20200131,2\n20200201,3", "days", [0, 1, 2]),
        ("date,hour,h\n2020-01-01,22,1\n2020-01-01,23,2\n2020-01-02,0,3", "hours", [0, 1, 2]),
        ("year,month,day,hour,minute,h\n2020,1,1,0,0,1\n2020,1,1,0,30,2", "hours", [0, 0.5]),
        ("year,h\n2000,1\n2001,2\n2010,3", "years since 2000-01-01", [0, 1, 10]),
        ("year,h\n2000,1\n2001,2", "days", [0, 366]),
        ("hours,h\n12,1\n48,2", "days", [0.5, 2]),
        ('{"1577836800000":1.5,"1577923200000":2.5}', "days", [0, 1]),
    ],
    ids=range(9),
)
def test_times_in_tables(path, text, units, times):
    path.write_text(text)
    assert lte.read_map(path, time_units=units).times.tolist() == times


@pytest.mark.parametrize("text", ["t,h\n0,1\n1,2", points().to_csv()], ids=range(2))
def test_time_units_without_effect_are_refused(path, text):
    path.write_text(text)
    with pytest.raises(ValueError, match="time_units"):
        lte.read_map(path, time_units="days")


@pytest.mark.parametrize(
    ("ticks", "attrs", "days"),
    [
        ([0, 24, 48], {"units": "Hours Since 2000-01-01"}, [0, 1, 2]),
        ([15, 45, 75], {"units": "days since 0000-01-01 00:00:00"}, [0, 30, 60]),
        ([0, 1, 2], {"units": "months since 1960-01-01", "calendar": "360"}, [0, 30, 60]),
        ([0, 1, 2], {"units": "days since 1-1-1", "calendar": "none"}, [0, 1, 2]),
        ([0, 1, 2], {"units": "weeks since 2000-01-01"}, [0, 7, 14]),
        ([200011, 200012, 200101], {"units": "month as %Y%m.%f"}, [0, 30, 61]),
        ([2000, 2001, 2002], {"units": "year as %Y.%f"}, [0, 366, 731]),
        ([20231101, 20231201, 20240101], {}, [0, 30, 61]),
    ],
)
def test_times_in_netcdf(path, ticks, attrs, days):
    stack = xarray.concat(map(field, STACK), "time").assign_coords(time=("time", ticks, attrs))
    assert check(saved(stack, path), STACK, time_units="days").times.tolist() == days


def test_times_beside_a_field(tmp_path):
    path = tmp_path / "map.npz"
    np.savez(path, u=MAP, t=np.arange(6))
    assert read_map(path, ndim=2).times is None
    assert check(path, axes="x=1,y=2").times is None
    assert check(path, axes="t=1").ndim == 1
    with pytest.warns(UserWarning, match="axes='t=1'"):
        lte.read_map(path)


@pytest.mark.parametrize("orient", ["columns", "split"])
@pytest.mark.parametrize("kind", [pd.Series, pd.DataFrame])
def test_an_index_of_positions(path, kind, orient):
    path.write_text(kind(pd.Series([1.5, 2, 3], [0, 0.25, 1], name="u")).to_json(orient=orient))
    assert check(path, [1.5, 2, 3]).positions == ((0, 0.25, 1),)


@pytest.mark.parametrize("marker", [np.float64(-99.9), "-99.9"])
def test_a_marker_of_another_type(path, marker):
    values = np.nan_to_num(HOLES, nan=-99.9).astype("f4")
    check(saved(field(values, missing_value=marker), path), HOLES)


@pytest.mark.parametrize("limits", [np.int32([0, 7]), np.float32([20, 700]), np.int16([700, 0])])
def test_a_mistyped_valid_range(path, limits):
    saved(field((100 * MAP).astype("i2"), scale_factor=0.01, valid_range=limits), path)
    with pytest.warns(UserWarning, match="valid range"):
        check(path)


def test_a_valid_range_makes_bytes_unsigned(path):
    values = (40 * MAP).astype("u1").view("i1")
    check(saved(field(values, valid_range=np.int16([0, 255])), path), 40 * MAP)


def test_a_transform_in_place_of_coordinates(path):
    crs = (), 0, {"GeoTransform": "10 1 0 53 0 -1"}
    data = {"hab": (("y", "x"), TOP_FIRST, {"grid_mapping": "crs"}), "crs": crs}
    check(saved(xarray.Dataset(data), path))


def test_a_meridian_given_twice(path):
    lon = [178, 179, 180, -180, -179, -178, -177]
    check(saved(field(MAP[[0, 1, 2, 2, 3, 4, 5]], lon), path))
    with pytest.raises(ValueError, match="one meridian"):
        lte.read_map(saved(field(MAP[[0, 1, 2, 3, 3, 4, 5]], lon), path))


def test_a_picture_with_a_world_file(tmp_path):
    path = tmp_path / "map.png"
    Image.fromarray((40 * MAP.T).astype("u1")).save(path)
    path.with_suffix(".pgw").write_text("1\n0\n0\n1\n10\n50\n")
    check(path, 40 * MAP / 255)
    path.with_suffix(".pgw").write_text("1\n0.5\n0.5\n-1\n10\n50\n")
    with pytest.raises(ValueError, match="rotated"):
        lte.read_map(path)
