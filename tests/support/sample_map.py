"""One map with no symmetry, for the tests of the readers."""

import numpy as np
import pandas as pd
import xarray

import jaxlte as lte

LON, LAT = np.arange(10.0, 16), np.arange(50.0, 54)
MAP = (np.arange(24).reshape(6, 4) * 7 % 24 + 1) / 4  # [x, y]
TOP_FIRST = MAP.T[::-1]
HOLES = np.where(np.isin(MAP, (MAP[0, 3], MAP[3, 1])), np.nan, MAP)
DATES = pd.to_datetime(["2020-02-27", "2020-02-28", "2020-03-01"])
DAYS = [0, 1, 3]
STACK = np.array([MAP, 2 * MAP, 3 * MAP])


def points(x="lon", y="lat", values=MAP):
    """In no order."""
    rows = [(LAT[j], LON[i], value) for (i, j), value in np.ndenumerate(values)]
    return pd.DataFrame(rows, columns=[y, x, "hab"]).sample(frac=1, random_state=0)


def field(values=MAP, lon=LON, **attrs):
    """North first, as archives have it."""
    coordinates = {"lat": LAT[::-1], "lon": lon}
    return xarray.DataArray(values.T[::-1], coordinates, ("lat", "lon"), "hab", attrs)


def check(path, expected=MAP, **options):
    gridded = lte.read_map(path, **options)
    assert gridded.values.shape == np.shape(expected)
    np.testing.assert_allclose(gridded.values, expected, rtol=1e-6)
    return gridded
