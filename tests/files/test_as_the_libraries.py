"""Files are read as the libraries that define their formats read them."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray

import jaxlte as lte

netCDF4 = pytest.importorskip("netCDF4")

DAYS = "days since 1970-01-01"


def days(*dates):
    return [
        (datetime.datetime(*d) - datetime.datetime(1970, 1, 1)).total_seconds() / 86400
        for d in dates
    ]


def table_times(folder, header, *cells):
    path = folder / "rain.csv"
    path.write_text(f"{header};rain\n" + "".join(f"{c};{k}.5\n" for k, c in enumerate(cells)))
    return lte.read_map(path, time_units=DAYS).times


@pytest.mark.parametrize("form", ["01-Jan-{}", "1 January {}", "01-Jan-{} 00:00"])
def test_years_of_two_digits(tmp_path, form):
    times = table_times(tmp_path, "date", *map(form.format, ("72", "80", "05", "2072")))
    np.testing.assert_allclose(times, days(*((year, 1, 1) for year in (1972, 1980, 2005, 2072))))
    with pytest.raises(ValueError, match="century"):
        table_times(tmp_path, "date", form.format(68), form.format(72))
    with pytest.raises(ValueError, match="century"):
        table_times(tmp_path, "date", *map(form.format, ("40", "70", "00")))


@pytest.mark.parametrize("date", ["2000-01-13", "01/13/2000", "13-Jan-00"])
@pytest.mark.parametrize("header", ["date", "date;time"])
def test_afternoons_in_a_table(tmp_path, date, header):
    cells = (date + (";" if ";" in header else " ") + time for time in ("6:00 AM", "6:00 PM"))
    times = table_times(tmp_path, header, *cells)
    np.testing.assert_allclose(times, days((2000, 1, 13, 6), (2000, 1, 13, 18)))


def series(start):
    time = "time", [0, 1], {"units": f"hours since {start}", "calendar": "360_day"}
    return xarray.DataArray([0.5, 1.5], {"time": time}, name="rain")


@pytest.mark.parametrize(
    ("clock", "hours"),
    [
        (" 12", 12),
        ("T12Z", 12),
        ("  12:30", 12.5),
        (" 6:00 PM", 18),
        (" 12:30 am", 0.5),
        ("_06:00:00", 6),
        (" 0:0:0.0 -6:00", 6),
        (" 12:00:00 +0530", 6.5),
        (" 12:00:00 0:00", 12),
        (" 12:00:00 UTC", 12),
    ],
)
def test_the_whole_start_of_a_unit_counts(tmp_path, clock, hours):
    series("2000-02-30" + clock).to_netcdf(path := tmp_path / "rain.nc", engine="scipy")
    times = lte.read_map(path, time_units="hours since 2000-02-30").times
    np.testing.assert_allclose(times, [hours, hours + 1])
    asked = lte.Gridded(series("2000-02-30"), time_units=f"hours since 2000-02-30{clock}")
    np.testing.assert_allclose(asked.times, [-hours, 1 - hours])


@pytest.mark.parametrize("clock", ["noon", "12:00 EST", "18:00 PM", "12.30"])
def test_a_start_that_is_read_in_part_is_refused(clock):
    with pytest.raises(ValueError, match="as in 2020-01-31 18:00"):
        lte.Gridded(series(f"2000-01-01 {clock}"), time_units="hours")


@pytest.mark.parametrize("year", [1950, 2020])
@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_ticks_in_json(tmp_path, unit, year):
    dates = [(year, 1, 1), (year, 1, 3)]
    ticks = np.array([datetime.datetime(*d) for d in dates], f"datetime64[{unit}]").astype(int)
    path = tmp_path / "rain.json"
    pd.DataFrame({"time": ticks, "rain": [0.5, 1.5]}).to_json(path, orient="records")
    np.testing.assert_allclose(lte.read_map(path, time_units=DAYS).times, days(*dates))


def test_durations_in_json_are_doubted(tmp_path):
    path = tmp_path / "rain.json"
    pd.DataFrame({"time": [0, 86400 * 10**6], "rain": [0.5, 1.5]}).to_json(path, orient="records")
    with pytest.warns(UserWarning, match="does not name the unit"):
        lte.read_map(path, time_units="days")


SCALED = {"scale_factor": np.float32(0.001)}
SHIFTED = SCALED | {"add_offset": np.float32(1e5)}


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(
    ("kind", "marker", "attrs"),
    [
        ("i1", -1, {"_Unsigned": "true", "missing_value": np.int8(-1)}),
        ("i2", -2, {"_Unsigned": "true", "missing_value": np.int16([-1, -2])} | SCALED),
        ("i2", -32767, SHIFTED),
        ("i4", -2147483647, SCALED),
        ("i4", -2147483647, SHIFTED),
        ("i4", 2147483647, SCALED | {"missing_value": np.int32(2147483647)}),
    ],
)
def test_integers_are_masked_as_by_netcdf4(tmp_path, form, kind, marker, attrs):
    with netCDF4.Dataset(path := tmp_path / "map.nc", "w", format=form) as file:
        file.createDimension("x", 4)
        variable = file.createVariable("depth", kind, ("x",))
        variable[:] = [3, marker, marker - 1, 100]
        variable.setncatts(attrs)
    with netCDF4.Dataset(path) as file:
        expected = file["depth"][:].astype(float).filled(np.nan)
    assert np.isnan(expected).tolist() == [False, True, False, False]
    np.testing.assert_allclose(lte.read_map(path).values, expected, rtol=1e-6)


def raster(path, bands, tags=None, **options):
    """Its first band as rasterio reads it, indexed [x, y], with y rising."""
    rasterio = pytest.importorskip("rasterio")
    options = {"transform": rasterio.Affine(1, 0, 0, 0, 1, 0), "crs": "EPSG:32633"} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with rasterio.open(path, "w", "GTiff", 3, 2, len(bands), dtype=bands.dtype, **options) as f:
            f.write(bands)
            f.update_tags(**tags or {})
        with rasterio.open(path) as file:
            return file.read(1, masked=True).astype(float).filled(np.nan).T


@pytest.mark.parametrize(
    ("marker", "options"),
    [
        (np.float32(-9999.9), {"nodata": -9999.9}),
        (-9999.9, {"nodata": float(np.float32(-9999.9))}),
        (7, {"tags": {"NODATA_VALUES": "7 7"}}),
    ],
)
def test_rasters_are_masked_and_placed_as_by_gdal(tmp_path, marker, options):
    bands = np.arange(12).reshape(2, 2, 3) + 0.5
    bands[:, 0, 0] = bands[0, 1, 1] = marker
    expected = raster(path := tmp_path / "map.tif", bands, **options)
    assert np.isnan(expected[0, 0])
    np.testing.assert_array_equal(lte.read_map(path, variable=1).values, expected)


def test_no_data_and_alpha_both_count(tmp_path):
    bands = np.tile(np.arange(6, dtype="u1").reshape(2, 3), (4, 1, 1))
    expected = raster(path := tmp_path / "map.tif", bands, nodata=5)
    expected[0, 0] = np.nan
    np.testing.assert_array_equal(lte.read_map(path, classes=False).values, expected)
