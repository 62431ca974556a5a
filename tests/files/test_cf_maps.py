import numpy as np
import pytest
import xarray
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import jaxlte as lte
from jaxlte._maps.orientation import oriented
from tests.support.sample_map import (
    DATES,
    DAYS,
    HOLES,
    LAT,
    LON,
    MAP,
    STACK,
    TOP_FIRST,
    check,
    field,
    points,
)

netCDF4 = pytest.importorskip("netCDF4")

X, Y = np.meshgrid(LON, LAT[::-1])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.nc"


def save(data, path):
    data.to_netcdf(path, engine="h5netcdf")
    return path


def raw(path, values, form="NETCDF4", **attrs):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, line in (("lon", LON), ("lat", LAT)):
            file.createDimension(name, len(line))
            file.createVariable(name, "f8", name)[:] = line
        fill = attrs.pop("_FillValue", None)
        variable = file.createVariable("hab", values.dtype, ("lon", "lat"), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable[:] = values
        variable.setncatts(attrs)
    return path


@pytest.mark.parametrize(
    "form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
def test_each_format_whole_and_cut_short(path, form):
    check(raw(path, MAP, form))
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        lte.read_map(path)


def filled(filler, dtype, scale=1, offset=0):
    return np.nan_to_num((HOLES - offset) / scale, nan=filler).astype(dtype)


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        (filled(netCDF4.default_fillvals["f4"], "f4"), {}),
        (filled(-32767, "i2", 0.25), {"scale_factor": 0.25}),
        (filled(-9, "f8"), {"missing_value": -9.0, "_FillValue": -8.0}),
        (filled(-9, "f8"), {"valid_min": 0.25}),
        (
            filled(30, "i2", 0.25, 1),
            {"scale_factor": 0.25, "add_offset": 1.0, "valid_range": np.int16([-3, 20])},
        ),
        (filled(30, "i2", 0.25), {"scale_factor": 0.25, "valid_range": [0.25, 6.0]}),
        (
            filled(255, "u1", 1 / 32).view("i1"),
            {"scale_factor": 1 / 32, "_Unsigned": "true", "valid_range": np.int8([0, -6])},
        ),
    ],
)
def test_fill_values_valid_ranges_and_packing(path, values, attrs):
    check(raw(path, values, **attrs), HOLES)


def test_a_range_does_not_outlive_arithmetic(path):
    with xarray.open_dataarray(
        raw(path, filled(99, "f8"), valid_max=6.0), engine="h5netcdf"
    ) as array:
        np.testing.assert_array_equal(lte.Gridded(array).values, HOLES)
        np.testing.assert_array_equal(lte.Gridded(10 * array.where(array < 9)).values, 10 * HOLES)


def model(dims, x, y, lead=()):
    def spread(values):
        return (*lead, *dims), values[(None,) * len(lead)]

    return xarray.Dataset({"hab": spread(TOP_FIRST), x: spread(X), y: spread(Y)})


LAYOUTS = {
    "rotated pole": field().rename(lon="rlon", lat="rlat"),
    "by attribute": xarray.DataArray(
        MAP.T,
        {"a": ("a", LAT, {"axis": "Y"}), "b": ("b", LON, {"units": "degrees_east"})},
        ("a", "b"),
    ),
    "WRF": model(("south_north", "west_east"), "XLONG", "XLAT", ["Time"]),
    "ROMS": model(("eta_rho", "xi_rho"), "lon_rho", "lat_rho"),
    "NEMO": model(("y", "x"), "nav_lon", "nav_lat", ["time_counter"]),
    "CMIP": model(("j", "i"), "longitude", "latitude")
    .assign_coords(i=range(6), j=range(4))
    .transpose(),
    "ERA5": field()
    .rename(lon="longitude", lat="latitude")
    .expand_dims(valid_time=DATES[:1], pressure_level=[850])
    .assign_coords(number=0),
    "auxiliary": xarray.Dataset(
        {"hab": (("r", "c"), TOP_FIRST), "lat": ("r", LAT[::-1]), "lon": ("c", LON)}
    ),
    "served": field(cell_measures="area: a")
    .to_dataset()
    .assign(a=field(), crs=0, lat_bnds=(("lat", "nv"), np.ones((4, 2)))),
    "meridian": field(lon=(LON - 13) % 360),
    "meridian, sorted": field(lon=(LON - 13) % 360).sortby("lon"),
    "date line": field(lon=(LON + 348) % 360 - 180),
    "stations": points().rename_axis("station").to_xarray(),
    "gathered": xarray.Dataset(
        {"hab": ("land", MAP.T.ravel())},
        {"land": ("land", range(24), {"compress": "lat lon"}), "lat": LAT, "lon": LON},
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_of_models_and_archives(path, name):
    assert check(save(LAYOUTS[name], path)).times is None


def test_a_whole_globe_stays_where_it_is():
    for lon in (np.arange(6) * 60.0, np.linspace(-180, 180, 6)):
        np.testing.assert_array_equal(lte.Gridded(field(lon=lon)).values, MAP)


def test_a_curved_grid_is_named(path):
    data = model(("j", "i"), "lon", "lat")
    data["lat"] = data.lat + 0.02 * (data.lon - 12) ** 2
    with pytest.warns(UserWarning, match="curved.*axes='x=i,y=j'"):
        check(save(data, path))
    check(path, axes="x=i,y=j")


def test_doubts_of_variables_and_dimensions(path):
    save(xarray.Dataset({"hab": (("a", "b"), MAP), "u": (("a", "b"), -MAP)}), path)
    with pytest.raises(ValueError, match=r"any of hab, u.*variable="):
        lte.read_map(path)
    with pytest.raises(ValueError, match="axes="):
        lte.read_map(path, "hab")
    check(path, variable="hab", axes="x=a,y=b")
    field().to_netcdf(path, engine="h5netcdf", group="land")
    with pytest.raises(ValueError, match="variable='land/hab'"):
        lte.read_map(path)
    check(path, variable="land/hab")


def test_flags_are_classes(path):
    codes = np.int8(MAP) % 3 + 1
    assert check(save(field(codes, flag_values=[1, 2, 3]), path), codes).classes
    with pytest.warns(UserWarning, match="classes=True"):
        assert not check(save(field(codes), path), codes).classes
    assert check(path, codes, classes=True).classes


@pytest.mark.parametrize(
    ("ticks", "attrs", "time_units", "times"),
    [
        ([0, 24, 72], {"units": "hours since 2020-02-27"}, "days", DAYS),
        (
            [0, 1, 3],
            {"units": "days since 2020-02-27", "calendar": "noleap"},
            "days since 2020-03-01",
            [-2, -1, 1],
        ),
        (
            [0, 180, 360],
            {"units": "days since 0001-01-01", "calendar": "360_day"},
            "years",
            [0, 0.5, 1],
        ),
        ([0, 1, 2], {"units": "months since 2020-01-01"}, "days", [0, 31, 60]),
        ([20200227.5, 20200228.5, 20200301.5], {"units": "day as %Y%m%d.%f"}, "days", DAYS),
        ([2, 3, 5], {"units": "days"}, None, [2, 3, 5]),
    ],
)
def test_times_of_any_calendar(path, ticks, attrs, time_units, times):
    stack = xarray.concat(map(field, STACK), "time").assign_coords(time=("time", ticks, attrs))
    assert check(save(stack, path), STACK, time_units=time_units).times.tolist() == times


def test_the_dates_of_wrf(path):
    data = xarray.concat(
        [LAYOUTS["WRF"].assign(hab=k * LAYOUTS["WRF"].hab) for k in (1, 2, 3)], "Time"
    )
    data["Times"] = "Time", np.array(DATES.strftime("%Y-%m-%d_%H:%M:%S"), "S19")
    assert check(save(data, path), STACK, time_units="days").times.tolist() == DAYS


@seed(0)
@settings(max_examples=40, deadline=None)
@given(
    st.permutations(["time", "lat", "lon"]),
    st.permutations(range(6)),
    st.booleans(),
    st.integers(0, 359),
)
def test_no_order_of_axes_or_points_changes_the_map(dims, columns, is_flipped, start):
    lon = (np.arange(6) + start) % 360
    stack = xarray.concat([field(v, lon) for v in STACK], "time").assign_coords(time=DATES)
    flip = slice(None, None, -1 if is_flipped else 1)
    found = oriented(stack.isel(lon=columns, lat=flip, time=flip).transpose(*dims), "days")
    np.testing.assert_array_equal(found.values, STACK)
    assert (found.times.tolist(), found.time_units) == (DAYS, "days since 2020-02-27")
    assert found.x_scale == pytest.approx(np.cos(np.radians(51.5)))


def test_flips_copy_nothing():
    array = field(MAP.astype("f4"))
    assert np.shares_memory(oriented(array).values, array.values)
