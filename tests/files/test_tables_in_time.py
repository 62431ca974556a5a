"""Maps from pandas, netCDF4 and tables by node, and values that hold until the next time."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
import xarray

import jaxlte as lte
from jaxlte._cli import main

KEY = jax.random.key(0)
TOWNS = ["Ayr", "Bray", "Cole"]
RATES = pd.DataFrame({"Cole": [0.3, 0.5], "Ayr": [0.1, 0.1], "Bray": [-0.2, 0.0]}, [0.0, 2.0])
GROWN = np.exp([0.2, -0.2, 0.8])  # by t = 2, in the order of the towns
DATED = RATES.set_axis(pd.to_datetime(["2020-01-01", "2020-01-03"]))
STACK = xarray.DataArray(RATES, dims=("time", "node"))


def growth(r, names=TOWNS, u0=1.0):
    model = lte.CustomModel("r u", "u", (0, math.inf), 0.0, {"r": r})
    return lte.Problem(model, u0, network=lte.Network(np.zeros((3, 3)), names=names))


def run(problem, t1=2, **options):
    return lte.simulate(problem, t1=t1, samples=1, key=KEY, **options)


def last(problem, **options):
    return np.asarray(run(problem, **options).us[0, -1])


@pytest.mark.parametrize(
    "r",
    [
        lambda: lte.Gridded(RATES.reset_index(drop=True), times=[0, 2]),
        lambda: lte.Gridded(RATES.convert_dtypes()),
        lambda: lte.Gridded(DATED[::-1], time_units="days"),
        lambda: RATES,
        lambda: STACK,
        lambda: STACK.T.rename(node="town"),
    ],
)
def test_columns_are_matched_by_name(r):
    np.testing.assert_allclose(last(growth(r()), dt=0.1), GROWN, rtol=1e-4)


def test_files_by_node(tmp_path):
    STACK.to_netcdf(tmp_path / "r.nc")
    codes = {"Ayr": "03", "Bray": "01", "Cole": "02"}
    DATED.rename(columns=codes).to_csv(tmp_path / "r.csv", index_label="date")
    (tmp_path / "ids.csv").write_text("t,2,3,1\n0,0.3,0.1,-0.2\n2,0.5,0.1,0\n")
    table = lte.read_map(tmp_path / "r.csv", layout="nodes", time_units="days")
    for problem in (
        growth(lte.read_map(tmp_path / "r.nc")),
        growth(table, list(codes.values())),
        growth(lte.read_map(tmp_path / "ids.csv"), [3, 1, 2]),
    ):
        np.testing.assert_allclose(last(problem, dt=0.1), GROWN, rtol=1e-4)


def test_tables_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="leaves out the node 'Bray'"):
        growth(RATES[["Ayr", "Cole"]])
    with pytest.raises(ValueError, match="only counts its rows"):
        growth(RATES.reset_index(drop=True))
    with pytest.raises(ValueError, match="pass times"):
        lte.Gridded([1, 2], hold=True)


def test_evenly_spaced_ids_are_names():
    by_id, plain = pd.Series([30, 20, 10], pd.RangeIndex(3, 0, -1)), pd.Series([1, 2, 3])
    assert growth(0.0, [1, 2, 3], by_id).u0.tolist() == [10, 20, 30]
    assert growth(0.0, [3, 2, 1], plain).u0.tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="may count its entries or name the nodes"):
        growth(0.0, [2, 1, 0], plain)


def test_the_default_step_lands_on_the_jumps_of_a_held_rate():
    sol = run(growth(lte.Gridded([0.3, -0.5, 0.1], [0, 7, 18], hold=True)), t1=31)
    np.testing.assert_allclose(sol.us[0, -1], math.exp(2.1 - 5.5 + 1.3), rtol=1e-4)


def test_a_held_map_in_a_box_shows_a_short_pulse():
    r = lte.Gridded(np.outer([0, 4, 0], [1, 1]), [0, 40.5, 40.75], hold=True)
    model = lte.CustomModel("r u", "u", (0, math.inf), 0.0, {"r": r})
    problem = lte.Problem(model, 1.0, lte.Neumann(), length=40)
    np.testing.assert_allclose(last(problem, n=4, t1=100), math.e, rtol=0.02)


def test_holding_is_stored(tmp_path):
    held = growth(lte.Gridded(RATES, hold=True))
    run(held, dt=0.1, checkpoint=tmp_path / "c").save(tmp_path / "a.nc")
    again = lte.repeat(lte.load(tmp_path / "a.nc"))
    np.testing.assert_allclose(again.us[0, -1], np.exp([0.2, -0.4, 0.6]), rtol=1e-4)
    with pytest.raises(ValueError, match="params"):
        run(growth(RATES), dt=0.1, checkpoint=tmp_path / "c")


def test_holding_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RATES.to_csv("r.csv", index_label="t")
    (tmp_path / "roads.csv").write_text("from,to,rate\nAyr,Bray,0\nBray,Cole,0\n")
    words = "simulate --drift r*u --diffusion u --bounds 0,inf --noise 0 --u0 1 --t1 3 --dt 0.1 "
    words += "--network roads.csv --param r=r.csv:layout=nodes:hold=true --samples 1 --out a.nc"
    assert main.run(words.split()) == 0
    np.testing.assert_allclose(lte.load("a.nc").us[0, -1], np.exp([0.3, -0.4, 1.1]), rtol=1e-4)


@pytest.mark.parametrize(
    "index",
    [
        DATED.index,
        DATED.index.tz_localize("CET"),
        DATED.index.to_period("D"),
        DATED.index.astype(str),
        DATED.index.date,
    ],
)
def test_a_series_takes_its_times_from_its_dates(index):
    with pytest.warns(UserWarning, match="dates became days"):
        table = lte.Gridded(pd.Series([1.0, 5.0], index))
    assert table.times.tolist() == [0, 2]


def test_masks_are_honoured():
    row = np.ma.masked_equal([1, -9999], -9999)
    np.testing.assert_equal(lte.Gridded([row, row], [0, 1]).values, [[1, np.nan]] * 2)
    nullable = pd.DataFrame({"a": [1, None], "b": [0.5, 2]}).convert_dtypes()
    np.testing.assert_equal(lte.Gridded(nullable).values, [[1, 0.5], [np.nan, 2]])


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize(
    ("kind", "stored", "attrs"),
    [
        ("f4", [1, -9999, 2], {"missing_value": np.float32(-9999)}),
        ("i1", [1, -1, -56], {"missing_value": np.int8(-1), "_Unsigned": "true"}),
        ("i2", [1, -32767, 2], {"scale_factor": np.float32(0.01), "add_offset": np.float32(273)}),
        ("i4", [1, -2147483647, 2], {"scale_factor": np.float32(0.01)}),
    ],
)
def test_what_netcdf4_masks_is_missing(tmp_path, kind, stored, attrs):
    with pytest.importorskip("netCDF4").Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 3)
        variable = file.createVariable("a", kind, "x")
        variable[:] = stored
        variable.setncatts(attrs)
        expected, direct = variable[:].astype(float).filled(np.nan), lte.Gridded(variable)
    assert np.isnan(expected[1])
    for gridded in (direct, lte.read_map(tmp_path / "a.nc")):
        np.testing.assert_allclose(gridded.values, expected, rtol=1e-6)


def test_a_derived_array_is_not_judged_by_its_source(tmp_path):
    attrs = {"valid_range": [1, 3], "flag_values": [1, 2, 3]}
    xarray.DataArray([1, 2, 3], dims="x", attrs=attrs).to_netcdf(tmp_path / "a.nc")
    cover = xarray.load_dataarray(tmp_path / "a.nc")
    assert lte.Gridded(cover).classes
    doubled = lte.Gridded(2 * cover)
    assert doubled.values.tolist() == [2, 4, 6]
    assert not doubled.classes
    assert lte.Gridded(cover.copy(data=[0.5, 2, 6])).values.tolist() == [0.5, 2, 6]
    with pytest.warns(UserWarning, match="outside its valid range"):
        lte.Gridded(cover.copy(data=[2, 4, 6]))
