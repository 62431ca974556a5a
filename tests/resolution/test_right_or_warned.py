"""With the options left out, every node and species is right, or the call says that it is not."""

import math
import re

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg

import jaxlte as lte
from tests.support import random_problems
from tests.support.statistics import assert_within_error

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

HALF, LINE = (0, np.inf), (-np.inf, np.inf)
STILL = lte.Network(np.zeros((1, 1)))
PATCH = "0.25 (abs(x - 10) < 1)"


def unmoving(equations, u0):
    return lte.Problem(lte.Coupled.parse(equations, HALF), u0, network=STILL)


def run(problem, samples=1, **options):
    return lte.simulate(problem, samples=samples, key=jax.random.key(0), **options)


def cycle():
    def rate(_, logs):
        return 1 - np.exp(logs[1]), np.exp(logs[0]) - 1

    path = integrate.solve_ivp(rate, (0, 300), np.log([8, 1]), "DOP853", rtol=1e-10, atol=1e-12)
    return unmoving("dA/dt = A - A B; dB/dt = A B - B", [8, 1]), 300, np.exp(path.y[1, -1])


def switch():
    equations = "dG/dt = 15; dN/dt = -0.05 N (G>500)(G<900)"
    return unmoving(equations, [0, 100]), 365, 100 * math.exp(-0.05 * 400 / 15)


def short_switch():
    return unmoving("dA/dt = 1; dB/dt = -B (A>52)(A<52.5)", [0, 1]), 365, math.exp(-0.5)


def peak():
    return unmoving("dA/dt = 1; dB/dt = exp(-((A-52)/0.5)^2)", 0), 365, math.sqrt(math.pi) / 2


def test_random_problems_are_right_and_few_are_warned_of():
    outcomes = [random_problems.error_of(random_problems.case(seed)) for seed in range(20)]
    unwarned = [error for error, _, warnings in outcomes if not warnings]
    assert len(unwarned) >= 18
    assert max(unwarned) < 0.05


def test_the_random_problems_see_a_step_that_is_too_long():
    case = random_problems.case(2)
    assert random_problems.error_of(case, dt=case.t1 / 14)[0] > 0.05


@pytest.mark.parametrize("seed", range(2))
def test_solve_covers_a_random_problem(seed):
    assert all(random_problems.solved(random_problems.case(seed, is_on_network=True)))


@pytest.mark.parametrize("case", [cycle, switch, short_switch, peak])
def test_the_flow_follows_cycles_switches_and_peaks(case):
    problem, t1, truth = case()
    assert run(problem, t1=t1).us[0, -1, 1, 0] == pytest.approx(truth, rel=0.03)


@pytest.mark.parametrize("case", [cycle, peak])
def test_solve_refines_the_flow_too(case):
    problem, t1, truth = case()
    answer = lte.solve(problem, lambda u, _: u[1, 0], t1=t1, tolerance=0.05, key=jax.random.key(0))
    assert answer.converged
    assert abs(answer.mean[0] - truth) <= answer.error[0]


def test_solve_sees_a_pulse_that_all_its_levels_misplace_alike():
    assert all(random_problems.solved(random_problems.case(111, is_on_network=True)))


@pytest.mark.parametrize("u0", [[1, 0.0], [[0, 0], [1, 0.0]]])
def test_a_sink_beside_a_source_is_right(u0):
    rates, growth = np.array([[0, 1], [1, 0.0]]), np.array([1.5, -30])
    model = lte.CustomModel("r u", "u", HALF, noise=0, params={"r": growth})
    solution = run(lte.Problem(model, np.array(u0), network=lte.Network(rates)), 2, t1=5)
    truth = linalg.expm(5 * (rates - np.eye(2) + np.diag(growth)))[:, 0]
    np.testing.assert_allclose(solution.us[1, -1], truth, rtol=0.03)
    assert solution.settings["dt_reason"] == "trial"


def test_a_chaotic_model_is_warned_of():
    lorenz = "dX/dt = 10 (Y - X); dY/dt = X (28 - Z) - Y; dZ/dt = X Y - 8 Z / 3"
    problem = lte.Problem(lte.Coupled.parse(lorenz, LINE), [1, 1, 1], network=STILL)
    with pytest.warns(lte.ResolutionWarning, match="chaotic"):
        run(problem, t1=60)


def test_a_large_mean_does_not_hide_a_wrong_spread():
    """The truth is that of the grid's equation, made linear about the capacity."""
    model, dx = lte.CustomModel("u (1 - u / 200)", "sqrt(u)", HALF), 100 / 64
    solution = run(lte.Problem(model, 200.0, lte.Periodic(), 100), 100, t1=20)
    pulls = 1 + 4 / dx**2 * np.sin(np.pi * np.arange(64) / 64) ** 2
    assert np.std(solution.us) == pytest.approx(np.mean(100 / dx / pulls) ** 0.5, rel=0.15)


def test_a_stiff_network_keeps_its_total():
    network = lte.Network(np.array([[0, 1e4, 0], [1e4, 0, 1e-4], [0, 0, 0]]))
    problem = lte.Problem(
        lte.CustomModel("0", "u", HALF, 0), np.array([1, 0, 0.0]), network=network
    )
    left = math.exp(-0.5)
    np.testing.assert_allclose(run(problem, t1=1e4).us[0, -1], [left / 2, left / 2, 1 - left], 0.01)


def test_a_total_that_float32_cannot_keep_is_warned_of():
    network = lte.Network(np.array([[0, 1e4], [1e4, 0]]))
    problem = lte.Problem(lte.CustomModel("0", "u", HALF, 0), np.array([1, 0.0]), network=network)
    with pytest.warns(lte.ResolutionWarning, match="lose or gain"):
        run(problem, t1=1e3, dt=1e-3)


def test_a_point_between_nodes_keeps_the_variance_of_white_noise():
    problem = lte.Problem(lte.CustomModel("0", "1", LINE), 0, lte.Dirichlet(0))
    waves = np.pi * np.arange(1, 10**6)
    spectrum = -np.expm1(-0.2 * waves**2) / waves**2 * np.sin(0.26 * waves)

    def moments(u, grid):
        return grid.at(u, 0.26) * grid.at(u, np.array([0.26, 0.41]))

    answer = lte.solve(problem, moments, t1=0.1, tolerance=0.003, key=jax.random.key(0))
    truths = [spectrum @ np.sin(x * waves) for x in (0.26, 0.41)]
    assert answer.converged
    assert np.all(abs(answer.mean[0] - np.array(truths)) <= answer.error[0])


@pytest.mark.parametrize("n", [70, 80])
def test_a_patch_has_its_mass_on_any_grid(n):
    problem = lte.Problem(lte.CustomModel("0", "u", HALF, 0), PATCH, lte.Neumann(), 20)
    solution = run(problem, n=n)
    assert (solution.us[0, -1] * solution.cells).sum() == pytest.approx(0.5, rel=1e-3)
    np.testing.assert_array_equal(lte.repeat(solution).us, solution.us)


@pytest.mark.parametrize(
    "u0",
    [
        lambda x: x == x[3],
        lambda x: abs(x - 0.3) == abs(x - 0.3).min(),
        lambda x: abs(x - 0.3) < (x[1] - x[0]) / 2,
    ],
)
@pytest.mark.filterwarnings("ignore::jaxlte.ResolutionWarning")
def test_a_start_that_picks_a_node_is_not_averaged(u0):
    problem = lte.Problem(lte.CustomModel("0", "u", HALF, 0), u0, lte.Neumann())
    np.testing.assert_array_equal(lte.discretize(problem, n=10).u0, np.eye(11)[3])


def test_a_patch_of_mutants_dies_out_as_often_as_theory_says():
    """The chance is exp(-2 s mass), by duality with branching and coalescing walks."""
    model = lte.CustomModel("u (1 - u)", "sqrt(u (1 - u))", (0, 1))
    solution = run(lte.Problem(model, PATCH, lte.Neumann(), 20), 6000, n=80, t1=12)
    is_extinct = np.asarray(solution.us[:, -1]).max(axis=1) == 0
    assert_within_error(is_extinct.mean(), is_extinct.std() / len(is_extinct) ** 0.5, math.exp(-1))


def test_a_term_at_one_instant_is_refused_and_the_advised_pulse_acts():
    def decayed(drift):
        return run(lte.Problem(lte.CustomModel(drift, "u", HALF, 0), 1, network=STILL), t1=20).us

    with pytest.raises(ValueError, match=r"instant t = 10.*\(10 < t < 10.2\)"):
        decayed("-0.9 u (t == 10)")
    with pytest.raises(ValueError, match="instant"):
        decayed("-u (t == 10) (abs(u - 1) < 1e-3)")
    assert decayed("-5 u (10 < t < 10.2)").item() == pytest.approx(math.exp(-1), rel=0.03)
    assert decayed("-u (floor(t) == 3)").item() == pytest.approx(math.exp(-1), rel=0.03)
    assert decayed("-u where(t == 0, 1, sin(t) / t)").item() == pytest.approx(0.2126, rel=0.03)


def test_a_drift_that_is_only_switches_is_not_taken_for_none():
    model = lte.CustomModel("-u (t > 0.5)", "sqrt(u)", HALF)
    with pytest.raises(ValueError, match="no exact reaction"):
        run(lte.Problem(model, 1, lte.Neumann()), scheme="lte-exact")
    solution = run(lte.Problem(model, 1, lte.Neumann()), 2000, n=8, t1=1)
    masses = np.asarray(solution.us[:, -1]) @ np.asarray(solution.cells)
    assert_within_error(masses.mean(), masses.std() / len(masses) ** 0.5, math.exp(-0.5))


def test_a_masked_drift_that_is_0_over_0_gives_no_stray_warning():
    model = lte.Coupled.parse("dS/dt = -(1 + x) S log(S)", HALF)
    solution = run(lte.Problem(model, "x < 0.2", lte.Neumann(), mask="x < 0.5"), 2, n=16, t1=0.01)
    assert np.isfinite(solution.us[..., :8]).all()


HABITAT = "where(1000 < x < 2000, 0.01, -0.01)"


@pytest.mark.parametrize(
    "model",
    [
        lte.CustomModel(f"{HABITAT} u", "u", HALF, 0),
        lte.Coupled.parse(f"dA/dt = {HABITAT} A; dB/dt = 0.01 A", HALF),
    ],
)
def test_a_habitat_that_the_nodes_misplace_is_warned_of_and_the_advice_helps(model):
    """The truth is the matrix exponential on 1,000 cells whose ends meet the edges."""
    problem = lte.Problem(model, "2 (1200 < x < 1500)", lte.Neumann(), 5000, diffusivity=400)
    x = np.arange(2.5, 5000, 5)
    links = 400 / 25 * (np.eye(1000, k=1) + np.eye(1000, k=-1))
    rates = links + np.diag(np.where(abs(x - 1500) < 500, 0.01, -0.01) - links.sum(axis=0))
    truth = 5 * (linalg.expm(500 * rates) @ (2.0 * (abs(x - 1350) < 150))).sum()
    with pytest.warns(lte.ResolutionWarning, match=r"about 1\d% off") as caught:
        run(problem, n=50, t1=500)
    n = int(re.search(r"n=(\d+)", str(caught[0].message))[1])
    solution = run(problem, n=n, t1=500)
    assert solution.us.reshape(-1, n + 1)[0] @ solution.cells == pytest.approx(truth, rel=0.03)


@pytest.mark.parametrize("u0", [1, np.ones(51)])
def test_an_edge_that_a_finer_grid_misplaces_too_is_warned_of(u0):
    """The total is 9% low, and a grid of 401 intervals happens to agree with it."""
    model = lte.CustomModel("where(1035 < x < 1965, 0.01, -0.01) u", "u", HALF, 0)
    with pytest.warns(lte.ResolutionWarning, match="the drift varies in space"):
        run(lte.Problem(model, u0, lte.Neumann(), 5000, diffusivity=400), n=50, t1=1500)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "boundary", "diffusivity", "n"),
    [
        ("where(19.15/64 < mod(x + y, 1) < 31.6/64, 15, -15)", lte.Periodic(), 0.012, 64),
        ("where(40.5/160 < x < 56.5/160, 40, -40)", lte.Neumann(), 0.03, 160),
    ],
)
def test_edges_in_the_plane_are_measured(rate, boundary, diffusivity, n):
    """Both vary along one direction, and a fine line shows that they are 15% and 12% off."""
    model = lte.CustomModel(f"{rate} u", "u", HALF, 0)
    with pytest.warns(lte.ResolutionWarning, match=r"about 1\d% off"):
        run(lte.Problem(model, 1, boundary, (1, 1), diffusivity=diffusivity), n=n, t1=1)


RESERVE, PIXELS = "0.8 (8.15 < x < 11.85)", (np.arange(2000) + 0.5) / 100


def coast(drift, noise=0, params=None, g="u", length=20, **more):
    model = lte.CustomModel(drift, g, HALF, noise, params)
    return lte.Problem(model, 1, lte.Neumann(), length, **more)


def cover(left, right):
    classes = lte.Gridded(1.0 * (left < PIXELS) * (right > PIXELS), classes=True, placement="cells")
    return coast("(0.8 (c == 1) - 0.3) u", params={"c": classes})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "options", "error"),
    [
        (coast(f"u ({RESERVE} - 0.3 - u)", length=(20, 20)), {"t1": 365}, 11),
        (coast(f"({RESERVE} - 1 - 0.001 u) u", 0.03, correlation="1"), {"t1": 10}, 20),
        (
            coast(f"({RESERVE} - 0.3 + sqrt(64 - (x - 10)^2) / 1000) u", mask="abs(x - 10) < 8"),
            {"t1": 15},
            28,
        ),
        (coast(f"({RESERVE} - 0.3) u", length=(20, 1)), {"t1": 15, "n": (64, 3)}, 28),
        (coast(f"({RESERVE} - 0.3) u", 0.01, g="sqrt(u)", length=(20, 20)), {"t1": 15}, 28),
        (cover(8.04, 11.96), {"t1": 5.5}, 7),
        (coast("(0.4 tanh((2 - abs(x - 10)) / 0.01) + 0.1) u"), {"t1": 15}, 10),
    ],
    ids=["long", "declining", "masked", "strip", "lattice", "classes", "steep"],
)
def test_the_warning_gives_the_error_of_the_total(problem, options, error):
    """The errors, in percent, are against SciPy on 2,000 cells."""
    with pytest.warns(lte.ResolutionWarning, match="the drift varies in space") as caught:
        run(problem, **options)
    assert int(re.search(r"(\d+)% off", str(caught[0].message))[1]) == pytest.approx(error, abs=3)


@pytest.mark.slow
def test_classes_whose_edges_the_nodes_happen_to_meet_are_not_warned_of():
    solution = run(cover(7.96, 12.04), t1=15)
    assert solution.us[0, 0] @ solution.cells == pytest.approx(363.5, rel=0.03)


def test_tables_on_a_network_must_count_their_times_alike():
    def table(first):
        dates = pd.to_datetime([first, "2020-06-01"])
        return lte.Gridded(pd.Series([1.0, 2.0], dates), time_units="days")

    params = {"a": table("2020-02-01"), "c": table("2020-03-01")}
    with pytest.raises(ValueError, match="the same time_units"):
        run(lte.Problem(lte.CustomModel("(a - c) u", "u", HALF, 0, params), 1, network=STILL))


@pytest.mark.slow
def test_random_habitats_are_right_or_warned_of():
    outcomes = [random_problems.habitat_error(random_problems.habitat(seed)) for seed in range(12)]
    assert all(messages or error < 0.05 for error, messages in outcomes)
    assert all(error > 0.03 for error, messages in outcomes if messages)


def test_a_peak_is_passed_with_short_steps_too():
    case = random_problems.case(128, is_on_network=True)
    assert random_problems.error_of(case, dt=case.t1 / 353)[0] < 0.03


def test_a_remainder_repeats_a_pulse():
    problem = lte.Problem(lte.CustomModel("-u (mod(t, 7) < 0.5)", "u", HALF, 0), 1, network=STILL)
    assert run(problem, t1=20).us.item() == pytest.approx(math.exp(-1.5), rel=0.03)
    with pytest.raises(ValueError, match=r"mod\(t, 365\)"):
        lte.CustomModel("-u (t % 7 < 0.5)", "u", HALF)


def test_solve_sees_a_pulse_in_the_noise():
    model = lte.CustomModel("0", "1", LINE, "(mod(t, 1) < 0.26)")
    problem, key = lte.Problem(model, 0, network=STILL), jax.random.key(0)
    answer = lte.solve(problem, lambda u, _: u[0] ** 2, t1=4, tolerance=0.03, key=key)
    assert abs(answer.mean[0] - 4 * 0.26) <= answer.error[0] <= 0.03


def test_solve_takes_a_drift_on_a_line_that_reads_the_time_alone():
    problem = lte.Problem(lte.CustomModel("-u (t < 0.3)", "u", HALF, 0), 1, lte.Neumann(), 10)
    answer = lte.solve(problem, lambda u, grid: grid.mean(u), tolerance=0.01, key=jax.random.key(0))
    assert abs(answer.mean[0] - math.exp(-0.3)) <= answer.error[0] <= 0.01
