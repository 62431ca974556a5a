import csv
import math

import jax
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._studies.errors import WeakError, final_error, fit_order, sup_error, tabulate_errors
from jaxlte._studies.levels import Level

pytestmark = pytest.mark.usefixtures("unoptimised")

ALLEN_CAHN = lte.presets.allen_cahn()
# F1 at t1 = 1/16 against Strang at n = 128, good to 0.002: sup and final error at n = 4 and 16.
EXPECTED = {"lte": [(0.088, 0.073), (0.036, 0.021)], "strang": [(0.021, 0.015), (0.012, 0.006)]}


@pytest.mark.slow
def test_errors_and_orders(key, tmp_path):
    study = lte.weak_convergence(
        ALLEN_CAHN,
        levels=(4, 16),
        reference=64,
        t1=1 / 16,
        samples=16_384,
        key=key,
        schemes=("lte", "strang"),
        test_functions="F1",
        out=tmp_path,
    )
    for (scheme, _), rows in study.series():
        for row, expected in zip(rows, EXPECTED[scheme], strict=True):
            for prefix, value in zip(("", "final_"), expected, strict=True):
                assert abs(row[prefix + "error"] - value) < 0.002 + 4.5 * row[prefix + "stderr"]
    assert 0.25 < study.rows[0]["order"] < 0.38
    assert 0.38 < study.rows[0]["final_order"] < 0.55
    with (tmp_path / "errors.csv").open() as file:
        assert [float(row["error"]) for row in csv.DictReader(file)] == [
            r["error"] for r in study.rows
        ]
    loaded = lte.load(tmp_path / "errors.nc")
    np.testing.assert_equal((loaded.rows, loaded.settings), (study.rows, study.settings))
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")


def test_a_level_against_itself_is_unresolved(key):
    options = {"t1": 0.25, "samples": 4096, "key": key, "schemes": "exp"}
    study = lte.weak_convergence(ALLEN_CAHN, levels=[8], reference=8, **options)
    for row in study.rows:
        assert 0 < row["error"] < row["noise_floor"]
        assert not row["resolved"] and not row["final_resolved"]
        assert math.isnan(row["order"]) and row["samples_needed"] > 4096
    assert "unresolved" in str(study) and "order" not in str(study)


def test_time_refinement_finds_eulers_order(key):
    problem = lte.Problem(lte.CustomModel("u*(1-u)", "sin(pi*u)", (0, 1), 0), 0.2, lte.Periodic())
    study = lte.weak_convergence(
        problem,
        levels=(8, 16),
        reference=2048,
        fixed_n=2,
        samples=2,
        key=key,
        schemes="exp",
        reference_scheme="exp",
        test_functions={"cube": lambda u: u**3},
    )
    assert [(row["n"], row["steps"]) for row in study.rows] == [(2, 8), (2, 16)]
    assert study.rows[0]["final_order"] == pytest.approx(1, abs=0.05)


def test_the_floors_have_their_false_alarm_rate():
    rng, trials = np.random.default_rng(0), 20_000
    stderr = rng.uniform(0.5, 1, (10, 5))
    noise = rng.normal(size=(trials, 10, 5)) * stderr
    alarms = np.abs(noise).max(axis=(1, 2)) > sup_error(noise[0], stderr).noise_floor
    assert abs(alarms.mean() - 0.01) < 4.5 * np.sqrt(0.01 / trials)
    correlated = np.abs(noise[:, :1, 0] / stderr[0, 0] * stderr[-1]).mean(axis=1)
    alarms = correlated > final_error(noise[0], stderr).noise_floor
    assert abs(alarms.mean() - 0.01) < 4.5 * np.sqrt(0.01 / trials)


def test_the_orders_interval_covers():
    rng, dts = np.random.default_rng(0), 4.0 ** -np.arange(2, 6)
    fits = [
        fit_order(dts, [WeakError(dt**0.5 + rng.normal(0, 1e-3), 1e-3, 0) for dt in dts])
        for _ in range(1000)
    ]
    assert 0.92 < np.mean([fit.low < 0.5 < fit.high for fit in fits]) < 0.99


def test_levels_under_the_floor_stay_out_of_the_fit():
    errors = [(WeakError(error, 1e-3, 0.03),) * 2 for error in (0.08, 0.04, 0.029)]
    rows = tabulate_errors([Level(n, n * n) for n in (4, 8, 16)], Level(64, 4096), errors, 1, 1000)
    assert [row["resolved"] for row in rows] == [True, True, False]
    assert rows[0]["order"] == pytest.approx(0.5)
    assert rows[2]["samples_needed"] == pytest.approx(9000, abs=1)


def test_the_reference_keeps_only_what_the_levels_need(monkeypatch, key):
    def records(tasks, store, samples):
        job = tasks[0].run.job
        return len(job.legs.end), job.collector.function.shapes.shape, tasks[0].level.steps

    monkeypatch.setattr("jaxlte._studies.weak_convergence.estimate_work", records)
    found = lte.weak_convergence(ALLEN_CAHN, levels=(4, 8), reference=1024, key=key, dry_run=True)
    assert found == (64, (2, 7), 2**20)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"levels": (4, 6)}, "do not nest.*Try the reference 72"),
        ({"t1": 0.1}, "do not nest.*such as 0.125"),
        ({"levels": ()}, "levels is empty"),
        ({"schemes": ("lte", "rk4")}, "unknown scheme"),
        ({"test_functions": "F3"}, "unknown name 'F3'"),
    ],
)
def test_bad_arguments_create_nothing(change, message, tmp_path):
    options = {"levels": (4, 8), "reference": 64, "key": jax.random.key(0), "out": tmp_path / "o"}
    with pytest.raises(ValueError, match=message):
        lte.weak_convergence(ALLEN_CAHN, **options | change)
    assert not list(tmp_path.iterdir())
