"""Tables and stacks of maps over time."""

import jax
import numpy as np
import pytest
import xarray
from scipy import integrate

import jaxlte as lte
from jaxlte._cli.main import run

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

DAYS = np.arange(121.0)
WEATHER = np.random.default_rng(0).normal(0, 0.3, len(DAYS))
SPIKE = 2.0 * (DAYS == 77)


def growth(rate, noise=0.0, diffusivity=1e-9, length=1.0):
    model = lte.CustomModel("r u", "u", (0, np.inf), noise, {"r": rate})
    return lte.Problem(model, 1.0, lte.Neumann(), length, diffusivity)


@pytest.mark.parametrize("scheme", ["lte", "matched"])
@pytest.mark.parametrize("rates", [WEATHER, SPIKE], ids=["weather", "spike"])
def test_the_default_step_resolves_a_table(rates, scheme, key):
    sol = lte.simulate(
        growth(lte.Gridded(rates, DAYS)), n=4, t1=111.3, samples=1, scheme=scheme, key=key
    )
    times = np.append(DAYS[:112], 111.3)
    exact = np.exp(np.trapezoid(np.interp(times, DAYS, rates), times))
    np.testing.assert_allclose(sol.us[0, -1], exact, rtol=0.03)
    assert sol.stats["steps"] < 2500
    with pytest.warns(lte.ResolutionWarning, match="forcing"):
        lte.simulate(sol.problem, n=4, t1=111.3, dt=5.1, samples=1, scheme=scheme, key=key)


@pytest.mark.filterwarnings("ignore:the drift varies in space")  # the truth is on the same nodes
def test_each_node_follows_its_own_course(key):
    rates = np.random.default_rng(1).normal(0, 0.2, (6, 5, 4))
    times = np.array([0, 1, 1.5, 4, 7, 9])
    problem = growth(lte.Gridded(rates, times), length=(4, 3))
    sol = lte.simulate(problem, n=(4, 3), t1=9, ts=times[1:], dt=0.25, samples=1, key=key)
    exact = np.exp(integrate.cumulative_trapezoid(rates, times, axis=0))
    np.testing.assert_allclose(sol.us[0], exact, rtol=1e-4)


def test_classes_take_the_nearest_time(key):
    cover = lte.Gridded([11, 42, 11], [0, 3, 10], classes=True)
    model = lte.CustomModel("0.3(c == 42)u", "u", (0, np.inf), 0, {"c": cover})
    problem = lte.Problem(model, 1.0, lte.Neumann(), 1, 1e-9)
    sol = lte.simulate(problem, n=4, t1=9.7, samples=1, key=key)
    np.testing.assert_allclose(sol.us[0, -1], np.exp(0.3 * 5), rtol=0.03)


def pulse_at_one_node():
    rates = np.zeros((5, 33, 33))
    rates[2, 10, 20] = 1
    return lte.Gridded(rates, [0, 3, 4, 5, 10])


@pytest.mark.parametrize(
    ("drift", "table", "exponent"),
    [
        ("(c == 2)u", lte.Gridded([2, 1, 1], [0, 1, 10], classes=True), 0.5),
        ("(c > 33)u", lte.Gridded([0, 40], [0, 10]), 1.75),
        ("20(c > 13)(c < 13.2)u", lte.Gridded([0, 40], [0, 10]), 1),
        ("c u", pulse_at_one_node(), 1),
    ],
)
def test_jumps_and_pulses_are_found(drift, table, exponent, key):
    model, ndim = lte.CustomModel(drift, "u", (0, np.inf), 0, {"c": table}), max(table.ndim, 1)
    problem = lte.Problem(model, 1.0, lte.Neumann(), (32,) * ndim, 1 if ndim == 1 else 1e-4)
    sol = lte.simulate(problem, n=32, t1=10, samples=1, key=key)
    assert sol.us.max() == pytest.approx(np.exp(exponent), rel=0.03) and sol.stats["steps"] < 1000


def test_a_traced_pulse_is_warned_of(key):
    def final(height):
        problem = growth(
            lte.Gridded(height * np.float32([0, 0, 1, 0, 0]), [0, 3.3, 3.31, 3.32, 10]), 0, 1, 8
        )
        return lte.simulate(problem, n=8, t1=10, samples=1, key=key).us

    with pytest.warns(lte.ResolutionWarning, match="forcing"):
        jax.jit(final)(100.0).block_until_ready()


def test_on_the_command_line(tmp_path):
    (tmp_path / "r.csv").write_text("date,r\n2020-01-01,0\n2020-01-15,1\n")
    table = f"{tmp_path / 'r.csv'}:r:time_units=weeks"
    flags = ["--drift", "r u", "--diffusion", "u", "--bounds", "0,inf", "--noise", "0", "--u0", "1"]
    flags += [
        "--param",
        f"r={table}",
        "--boundary",
        f"x-=dirichlet:{table}",
        "--boundary",
        "neumann",
    ]
    flags += ["--length", "64", "--n", "64", "--t1", "2", "--samples", "1"]
    assert not run(["simulate", *flags, "--out", str(tmp_path / "run.nc")])
    us = lte.load(tmp_path / "run.nc").us[0, -1]
    np.testing.assert_allclose(us[[0, -1]], [1, np.e], rtol=0.01)


@pytest.mark.parametrize("is_named", [False, True])
def test_noise_in_time(is_named, key):
    table = lte.Gridded([0, 0, 1.5, 0, 0], [0, 0.6, 0.7, 0.8, 2])
    model = lte.CustomModel("0", "1", (-np.inf, np.inf), "s" if is_named else table, {"s": table})
    variance = 1.5**2 * 0.2 / 3
    draws = lte.sample_sde(model, np.zeros(20_000), 2, dt=0.005, key=key)
    assert draws.var() == pytest.approx(variance, rel=4 * (2 / 20_000) ** 0.5)
    problem = lte.Problem(model, 0.0, lte.Periodic(), 4, 1e-9)
    us = lte.simulate(problem, n=4, t1=2, samples=5000, key=key).us
    assert us.var() == pytest.approx(variance, rel=0.03 + 4 * (2 / 20_000) ** 0.5)


@pytest.mark.parametrize("shape", [(), (5,), (3, 5)])
def test_a_wall_in_time_matches_its_formula(shape, key):
    y = np.linspace(0, 1, 5) if shape else 1.0
    table = lte.Gridded([np.broadcast_to(t * y, shape) for t in (0, 0.25, 1)], [0, 0.25, 1])

    def run(value):
        walls = {"x-": lte.Dirichlet(value), "x+": lte.Robin(2, value), "y": lte.Neumann()}
        problem = lte.Problem(lte.CustomModel("0", "u(1 - u)", (0, 1), 0), 0, walls, (1, 1))
        return lte.simulate(problem, n=8, t1=1, dt=1 / 64, samples=1, key=key).us

    np.testing.assert_allclose(run(table), run("t y" if shape else "t"), atol=1e-6)


def test_it_repeats_and_extends_from_a_file(tmp_path, key):
    stack = lte.Gridded(WEATHER[:9, None] * np.linspace(0, 1, 30), DAYS[:9])
    problem = growth(stack, lte.Gridded([0.1, 0.3], [0, 8]), 0.01)
    sol = lte.simulate(problem, n=4, t1=4, dt=0.125, samples=3, key=key)
    sol.save(tmp_path / "run.nc")
    loaded = lte.load(tmp_path / "run.nc")
    np.testing.assert_array_equal(loaded.problem.model.params["r"].times, DAYS[:9])
    np.testing.assert_array_equal(lte.repeat(loaded).us, sol.us)
    more = lte.extend(loaded, t1=8, key=key)
    np.testing.assert_array_equal(more.us, lte.extend(sol, t1=8, key=key).us)
    with pytest.raises(ValueError, match=r"from 0 to 8, but the run goes from 4 to 8.5"):
        lte.extend(loaded, t1=8.5, key=key)


def test_other_times_are_another_checkpoint(tmp_path, key):
    def run(times):
        problem = growth(lte.Gridded([0.0, 0.1], times))
        return lte.simulate(problem, n=4, dt=0.1, samples=1, key=key, checkpoint=tmp_path)

    run([0, 2])
    with pytest.raises(ValueError, match="params differs"):
        run([0, 3])


def test_the_gradient_by_each_entry(key):
    times, rates = np.array([0, 1, 3, 5.0]), np.array([0.1, -0.2, 0.3, 7])
    problem = growth(lte.Gridded(rates, times))
    found = lte.gradient(problem, lambda u: u[0], wrt="r", n=4, t1=3, dt=0.125, samples=4, key=key)
    weights = np.array([0.5, 1.5, 1, 0])
    np.testing.assert_allclose(found.gradient["r"][0], weights * np.exp(weights @ rates), rtol=1e-3)


def test_a_system_knows_where_its_table_ends(key):
    system = lte.discretize(growth(lte.Gridded([0.0, 1], [0, 2])), n=4, dt=0.5)
    np.testing.assert_allclose(system.at(1.5).react(key, system.u0)[0], np.exp(0.4375), rtol=1e-4)
    with pytest.raises(ValueError, match="beyond the times"):
        system.at(2.0)
    with pytest.raises(Exception, match="beyond the times"):
        jax.jit(lambda t: system.at(t).time)(2.0).block_until_ready()


def dated(start):
    dates = np.datetime64(start) + np.arange(3).astype("timedelta64[D]")
    return lte.Gridded(xarray.DataArray([1.0, 2, 3], {"time": dates.astype("M8[ns]")}))


@pytest.mark.filterwarnings("ignore:.*time_units")
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: lte.Gridded([1, 2, 3], [0, 1]), "one for each entry"),
        (lambda: lte.Gridded([1, 2], [1, 1]), "increase"),
        (lambda: lte.Gridded([1, 2], np.array(["2020", "2021"], "M8")), "must be numbers"),
        (lambda: growth(0.0, diffusivity=lte.Gridded([1, 2], [0, 1])), "cannot change in time"),
        (lambda: growth(lte.Gridded([1, 2], [0.5, 1])), "shift the map's times"),
        (lambda: growth(lte.Gridded([1, np.nan, 1], [0, 0.5, 1])), r"missing.*t = 0.5"),
        (lambda: growth(0.0, lte.Gridded([1, 1, -1, 1, 1], [0, 0.31, 0.3101, 0.3102, 1])), "negat"),
        (lambda: growth(lte.Gridded(np.ones((3, 4)))), "pass times"),
        (lambda: growth(dated("2020-01-01"), dated("2020-02-01")), "same time_units"),
    ],
)
def test_refusals(make, cause, key):
    with pytest.raises(ValueError, match=cause):
        lte.simulate(make(), n=4, samples=1, key=key)


def test_a_table_is_fitted(key):
    times, truth = np.array([0, 1.0, 2]), np.array([0.2, -0.3, 0.5])
    ts = np.arange(1, 9) / 4
    seen = np.exp([integrate.quad(np.interp, 0, t, (times, truth))[0] for t in ts])
    problem = growth(lte.Gridded(np.zeros(3), times))
    options = {"ts": ts, "n": 2, "dt": 0.125, "samples": 4, "key": key}
    data = {"observed": seen, "observed_stderr": np.full(8, 0.01)}
    fit = lte.calibrate(problem, lambda u: u[0], wrt="r", t1=2, steps=300, **data, **options)
    np.testing.assert_allclose(fit.values["r"], truth, atol=0.01)
