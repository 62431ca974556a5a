import numpy as np
import pytest
from scipy import stats

import jaxlte as lte
from jaxlte._results.binomial import clopper_pearson

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

# Per cent inside for SEM and EXP, from plain NumPy runs of 50,000 paths: dt = 1/4, then 1/16.
EXPECTED = {
    "allen_cahn": {1: (100, 100, 99.9, 100), 2: (95.3, 100, 46.9, 86.2), 3: (70, 100, 2.5, 33.5)},
    "nagumo": {2: (100, 100, 99.9, 100), 3: (99.6, 100, 89.1, 98.8), 4: (95.6, 100, 47.6, 86.3)},
    "sis": {2: (100, 100, 99.9, 100), 3: (99.6, 100, 88.4, 99), 4: (95.3, 100, 47.5, 86.9)},
}


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.parametrize(("dt", "columns"), [(1 / 4, slice(0, 2)), (1 / 16, slice(2, 4))])
def test_counts_of_the_euler_schemes(name, dt, columns, key):
    problem, paths = getattr(lte.presets, name)(), 20_000
    options = {"schemes": ("em", "sem", "exp"), "dt": dt, "samples": paths, "key": key}
    table = lte.boundary_table(problem, noises=list(EXPECTED[name]), **options)
    expected = np.array([(0, *row[columns]) for row in EXPECTED[name].values()]).ravel() / 100
    stderr = np.sqrt(expected * (1 - expected) * (1 / paths + 1 / 50_000))
    shares = np.array([row["share"] for row in table.rows])
    # The expected values are rounded to 0.05%.
    assert (np.abs(shares - expected) <= 4.5 * stderr + 5e-4).all()


def test_the_exact_schemes_keep_every_path(key):
    options = {"schemes": ("lte", "strang"), "dt": 0.25, "samples": 1001, "key": key}
    table = lte.boundary_table(lte.presets.allen_cahn(), noises=(1, 3, 10), **options)
    assert [row["inside"] for row in table.rows] == [1001] * 6
    assert "1001/1001" in str(table)


class Broken(lte.Scheme):
    def step(self, system, key, u):
        return u * np.nan, None


def test_nan_is_outside(key):
    table = lte.boundary_table(lte.presets.sis(), schemes=[Broken()], n=2, samples=3, key=key)
    assert table.rows[0]["inside"] == 0


@pytest.mark.parametrize("inside", [0, 37, 100])
def test_intervals(inside):
    assert clopper_pearson(inside, 100) == pytest.approx(
        stats.binomtest(inside, 100).proportion_ci()
    )
