import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

import jaxlte as lte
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

PIVOT = points().pivot(index="lat", columns="lon", values="hab")
NAMES = [
    ("decimalLongitude", "decimalLatitude"),
    ("dwc:decimalLongitude", "decimallatitude"),
    ("lng", "Lat"),
    ("x_km", "y_km"),
    ("POINT_X", "POINT_Y"),
    ("xcoord", "ycoord"),
    ("Easting (m)", "Northing (m)"),
    ("LONG_WGS84", "LAT_WGS84"),
    ("Longitude [°E]", "Latitude [°N]"),
    ("location.long", "location.lat"),
    ("nest_x", "nest_y"),
    ("coords.x1", "coords.x2"),
    ("UTM_E", "UTM_N"),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.csv"


@seed(0)
@settings(max_examples=150, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    names=st.sampled_from(NAMES),
    order=st.permutations(range(4)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", " .", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    index=st.booleans(),
    quoting=st.sampled_from([0, 1]),
    absent=st.sets(st.tuples(st.integers(1, 4), st.integers(0, 3)), max_size=6),
    title=st.sampled_from(["", "Habitat by lon and lat\n\n", "# made in 2020\n"]),
)
def test_any_list_gives_its_map(path, names, order, marks, encoding, index, quoting, absent, title):
    expected = MAP.copy()
    for place in absent:
        expected[place] = np.nan
    frame = points(*names, expected).dropna().assign(site="Plot #A, é").iloc[:, order]
    text = frame.to_csv(
        sep=marks[0], decimal=marks[1], index=index and marks[0] != " ", quoting=quoting
    )
    path.write_bytes((title + text).replace("\n", "\r\n").encode(encoding))
    check(path, expected)


def r_table(frame):
    rows = (
        f'"{name}" ' + " ".join(map(str, row))
        for name, row in zip(frame.index, frame.values, strict=True)
    )
    return "\n".join([" ".join(f'"{name}"' for name in frame.columns), *rows])


TEXTS = {
    "pivot": PIVOT.to_csv(),
    "pivot by lon": PIVOT.T.to_csv(),
    "pivot, German": PIVOT.to_csv(sep=";", decimal=","),
    "pivot, north first": PIVOT[::-1].rename_axis("lat/lon").to_csv(sep="\t"),
    "pivot, counted": pd.DataFrame(MAP.T).rename_axis("y").to_csv(),
    "pivot, printed": PIVOT.to_string(),
    "pivot, two headers": points().pivot(index="lat", columns="lon").to_csv(),
    "pivot, totals": points().pivot_table("hab", "lat", "lon", margins=True).to_csv(),
    "pivot, prefixed": PIVOT.add_prefix("lon_").to_csv(),
    "R matrix": PIVOT.rename_axis("").rename(columns=str).to_csv(quoting=2),
    "R frame": PIVOT.rename_axis("").add_prefix("X").to_csv(quoting=2),
    "R wider": PIVOT.reset_index().to_csv(quoting=2),
    "R table": r_table(PIVOT),
    "R list": r_table(points()),
    "R plain": pd.DataFrame(TOP_FIRST, range(1, 5)).add_prefix("V").to_csv(quoting=2),
    "indexed": pd.DataFrame(TOP_FIRST).reset_index().to_csv(index=False),
    "QGIS": points("X", "Y").assign(fid=range(24)).to_csv(index=False),
    "WKT": points()
    .assign(WKT=lambda f: [f"POINT ({x} {y})" for x, y in zip(f.lon, f.lat, strict=True)])[
        ["WKT", "hab"]
    ]
    .to_csv(index=False),
    "GBIF": points(*NAMES[0])
    .assign(gbifID=range(24), eventDate=pd.date_range("2020", periods=24), note="", place='"5 km N')
    .to_csv(sep="\t", index=False, quoting=3),
    "two systems": points()
    .assign(x=lambda f: f.lon + f.lat / 7, y=lambda f: f.lat - f.lon / 9)
    .to_csv(),
    "one depth": points().assign(depth=5, year=2020).to_csv(),
    "rounded": points()
    .assign(lon=lambda f: (f.lon / 120).round(4), lat=lambda f: f.lat + 1e-12 * f.lon)
    .to_csv(),
    "meridian": points().assign(lon=lambda f: (f.lon - 13) % 360).to_csv(),
    "date line": points().assign(lon=lambda f: (f.lon + 348) % 360 - 180).to_csv(),
    **{o: points().to_json(orient=o) for o in ("records", "columns", "index", "split", "table")},
    "lines": points().to_json(orient="records", lines=True),
    "pivot table": PIVOT.to_json(orient="table"),
    "pivot records": PIVOT.reset_index().to_json(orient="records"),
    "lists": json.dumps(points().to_dict("list")),
    "dataset": json.dumps(field().to_dataset().to_dict()),
    "nested cells": points()
    .assign(tags=[["a"]] * 24, meta=[{"a": 1}] * 24)
    .to_json(orient="records"),
    "counted columns": PIVOT.set_axis(range(6), axis=1).set_axis([10, 20, 30, 40]).to_csv(),
    "xarray": json.dumps(field().to_dict()),
    "GeoJSON": json.dumps(
        {
            "type": "FeatureCollection",
            "features": [
                {"geometry": {"type": "Point", "coordinates": [x, y]}, "properties": {"hab": v}}
                for y, x, v in points().values
            ],
        }
    ),
}


@pytest.mark.parametrize("name", TEXTS)
def test_tables_as_programs_write_them(path, name):
    path.write_text(TEXTS[name])
    check(path)


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (points().to_csv(header=False, index=False), "axes=", {"axes": "x=2,y=1"}),
        (points().to_csv(header=False), "axes=", {"axes": "x=3,y=2", "variable": 4}),
        (points("Ost", "Nord").to_csv(), "axes=", {"axes": "Ost,Nord"}),
        (points("Ost", "lat").to_csv(), "axes=", {"axes": "x=Ost"}),
        (points().assign(depth=range(24)).to_csv(), "hab, depth.*variable=", {"variable": "hab"}),
        (points().assign(u=0.5, v=1).to_csv(), "variable=", {"variable": "hab"}),
        (PIVOT.rename_axis("Row Labels").to_csv(), "axes='y=1'", {"axes": "y=1"}),
        (PIVOT.to_json(), "x=outer", {"axes": "x=outer"}),
        (PIVOT.to_json(orient="index"), "y=outer", {"axes": "y=outer"}),
        (points().to_json(orient="values"), "axes=", {"axes": "x=2,y=1"}),
    ],
    ids=range(10),
)
def test_a_refusal_names_the_argument_that_settles_it(path, text, message, options):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        lte.read_map(path)
    check(path, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lon,lat,h\n0.13,0.7,1\n0.5,0.21,2\n0.92,0.4,3\n0.3,0.95,4", "scattered"),
        ("lon,lat\n0.13,0.7\n0.5,0.21\n0.92,0.4\n0.3,0.95", "scattered"),
        ("lon,lat,h\n,0,1\n0,1,2\n1,0,3", "line 2 has no lon"),
        ("lon,lat,h\n0,0,1\n0,1,oops\n1,0,3", "line 3 holds 'oops'"),
        ("lon,lat,h\n0,0,1\n#REF!,1,2\n1,0,3", "line 3 holds '#REF!'"),
        ("lon,lat,h\n0,0,1\n0,1\n1,0,3", "line 3.*2 columns"),
        ("lon,lat,h\n0,0,1\n0,1,2,5,6\n1,0,3", "line 3.*5 columns"),
        ("date,h\n2020-01-01,#REF!\n2020-01-02,1\n2020-01-03,2", "line 2 holds '#REF!'"),
        (PIVOT.to_json(orient="records"), "without its index"),
    ],
    ids=range(9),
)
def test_faults_are_named(path, text, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        lte.read_map(path)


@pytest.mark.parametrize("top", ["Growth per day", "Run 1 2", "Date: 2020-01-01 noon", "X1 X2 X3"])
def test_a_title_does_not_make_a_matrix_a_list(path, top):
    path.write_text(f"{top}\n1 2 3\n4 5 6.5")
    check(path, [[4, 1], [5, 2], [6.5, 3]])


def test_absent_columns_are_missing_unless_the_grid_is_uneven(path):
    frame, expected = points().query("lon < 12 or lon > 13"), MAP.copy()
    expected[2:4] = np.nan
    for text in (frame.to_csv(), frame.pivot(index="lat", columns="lon", values="hab").to_csv()):
        path.write_text(text)
        check(path, expected)
        check(path, MAP[[0, 1, 4, 5]], layout="uneven")


def test_a_marker_of_missing_data_is_pointed_out(tmp_path):
    path = tmp_path / "map.xyz"
    points(values=HOLES)[["lon", "lat", "hab"]].to_csv(
        path, sep=" ", header=False, index=False, na_rep="-9999"
    )
    with pytest.warns(UserWarning, match="missing=-9999"):
        lte.read_map(path)
    check(path, HOLES, missing="-9999")


def test_a_choice_by_name_is_not_silent(path):
    points().rename(columns={"hab": "value"}).assign(error=0.1).to_csv(path)
    with pytest.warns(UserWarning, match="variable='value'"):
        check(path)


SERIES = pd.DataFrame({"date": DATES, "temperature": [3.5, 4, 6]})
DATED = pd.concat(
    points(values=v).assign(date=d) for v, d in zip(STACK, DATES, strict=True)
).reset_index(drop=True)


@pytest.mark.parametrize(
    "text",
    [
        SERIES.to_csv(index=False),
        SERIES[::-1].to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
        SERIES.to_csv(index=False, date_format="%m/%d/%Y %H:%M"),
        SERIES.to_csv(index=False, date_format="%Y%m%d"),
        SERIES.to_csv(index=False, date_format="%d-%b-%y"),
        SERIES.to_csv(index=False, header=False),
        SERIES.set_index("date").rename_axis(None).to_csv(),
        SERIES.rename(columns={"date": "Datum", "temperature": "T"}).to_csv(index=False),
        "year,month,day,depth\n2020,2,27,3.5\n2020,2,28,4\n2020,3,1,6",
        "date,time,h\n2020-02-27,0:00,3.5\n2020-02-28,00:00,4\n2020-03-01,00:00,6",
        SERIES.to_json(orient="records", date_format="iso"),
        json.dumps(
            {"h": dict(zip(map(str, DATES.as_unit("ms").astype(int)), [3.5, 4, 6], strict=True))}
        ),
        json.dumps({"date": list(map(str, DATES)), "h": [3.5, 4, 6]}),
    ],
    ids=range(13),
)
def test_a_table_in_time(path, text):
    path.write_text(text)
    with pytest.warns(UserWarning, match="days since 2020-02-27.*time_units="):
        gridded = check(path, [3.5, 4, 6])
    assert (gridded.ndim, gridded.times.tolist()) == (0, DAYS)


def test_points_in_time(path):
    DATED.to_csv(path)
    gridded = check(path, STACK, time_units="hours since 2020-02-26")
    assert gridded.times.tolist() == [24, 48, 96]
    assert gridded.time_units == "hours since 2020-02-26"
    path.write_text("t,x,h\n0.5,0,1\n0.5,1,2\n2,0,3\n2,1,4")
    gridded = check(path, [[1, 2], [3, 4]])
    assert (gridded.times.tolist(), gridded.time_units) == ([0.5, 2], None)


def test_the_order_of_day_and_month_is_not_guessed(path):
    path.write_text("date,h\n01/02/2021,1\n01/03/2021,2")
    with pytest.raises(ValueError, match="date_format='%d/%m/%Y'"):
        lte.read_map(path)
    assert lte.read_map(path, date_format="%d/%m/%Y", time_units="days").times.tolist() == [0, 28]


@pytest.mark.parametrize("indexing", ["xy", "ij"])
def test_arrays_from_meshgrid(tmp_path, indexing):
    x, y = np.meshgrid(LON, LAT[::-1], indexing=indexing)
    values = TOP_FIRST if indexing == "xy" else TOP_FIRST.T
    scipy.io.savemat(tmp_path / "a.mat", {"X": x, "Y": y, "hab": values})
    np.savez(tmp_path / "b.npz", lon=x.ravel(), lat=y.ravel(), hab=values.ravel())
    check(tmp_path / "a.mat")
    check(tmp_path / "b.npz")


def test_arrays_in_time_and_square_ones(tmp_path):
    np.savez(tmp_path / "a.npz", t=DAYS, lon=LON, lat=LAT, hab=STACK.T)
    assert check(tmp_path / "a.npz", STACK).times.tolist() == DAYS
    np.savez(tmp_path / "b.npz", x=LAT, y=LAT, hab=MAP[:4].T)
    with pytest.warns(UserWarning, match="square.*axes="):
        lte.read_map(tmp_path / "b.npz")
    check(tmp_path / "b.npz", MAP[:4], axes="x=2,y=1")
