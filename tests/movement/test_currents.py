"""Currents, directions and walls that let something through, against closed forms."""

import math
import warnings

import jax
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import jaxlte as lte
from tests.support.statistics import assert_within_error

pytestmark = pytest.mark.usefixtures("unoptimised")

HALF, UNIT = (0, math.inf), (0, 1)
CLOSED, RING, KEY = lte.Neumann(), lte.Periodic(), jax.random.key(0)

PULSE = lte.Gridded([0, 0, 1, 0, 0], times=[0, 0.9, 0.902, 0.904, 1])


def quiet(drift="0", bounds=HALF, params=None):
    return lte.CustomModel(drift, "u (1 - u)" if bounds == UNIT else "u", bounds, 0.0, params)


def final(problem, n, t1, scheme="lte", **more):
    solution = lte.simulate(problem, n=n, t1=t1, samples=1, key=KEY, scheme=scheme, **more)
    return np.asarray(solution.us[0, -1], float), solution


def mass(values, solution):
    return np.nansum(values * np.asarray(solution.cells))


@pytest.mark.filterwarnings("ignore:on this grid the current adds")
@pytest.mark.parametrize(("scheme", "bounds"), [("strang", HALF), ("matched2", UNIT)])
def test_a_wave_follows_a_current_that_changes_at_second_order(scheme, bounds):
    start = "(1 + sin(2 pi x))/2"
    problem = lte.Problem(quiet(bounds=bounds), start, RING, 1, 0.05, velocity="1 + sin(3t)")

    def error(n):
        u, solution = final(problem, n, 0.5, scheme)
        phase = 2 * np.pi * (np.asarray(solution.xs) - 0.5 - (1 - np.cos(1.5)) / 3)
        return abs(u - (1 + np.exp(-0.1 * np.pi**2) * np.sin(phase)) / 2).max()

    coarse, fine = error(32), error(64)
    assert fine < 0.005 and coarse / fine > 3


@pytest.mark.parametrize("scheme", ["lte", "matched", "matched2", "sem"])
def test_a_density_piles_up_against_a_wall_exactly(scheme):
    u, solution = final(lte.Problem(quiet(), 1, CLOSED, 1, 0.1, velocity=0.5), 16, 25, scheme)
    np.testing.assert_allclose(u / u[0], np.exp(5 * np.asarray(solution.xs)), rtol=1e-4)
    assert mass(u, solution) == pytest.approx(1, abs=1e-5)


def test_a_share_stays_level_where_a_density_would_pile_up():
    problem = lte.Problem(quiet(), 0.3, CLOSED, 1, 0.1, velocity="x/2", transport="share")
    assert (final(problem, 16, 2)[0] == np.float32(0.3)).all()


@pytest.mark.parametrize("scheme", ["lte", "strang", "matched", "matched2"])
def test_an_inflow_brings_its_mass(scheme):
    """The pulse is two or three of the scheme's own steps long."""
    walls = {"x-": lte.Neumann("2y (t + 10 (0.4 < t < 0.45))"), "x+": CLOSED, "y": CLOSED}
    spreads = lte.ByAxis(1, 0.1)
    problem = lte.Problem(quiet(), 0, walls, (2, 1), spreads, velocity=(1, "x/5"))
    assert mass(*final(problem, (12, 4), 1, scheme)) == pytest.approx(1, rel=0.03)


def test_a_river_washes_a_population_out_below_the_critical_length():
    spread, speed, growth = 1.0, 1.5, 1.0
    root = math.sqrt(4 * spread * growth - speed**2)
    critical = 2 * spread / root * math.atan2(speed * root, 2 * spread * growth - speed**2)

    def rate(length):
        problem = lte.Problem(quiet("u"), 1, (CLOSED, lte.Open()), length, spread, velocity=speed)
        us = final(problem, 32, 16, "strang", ts=[12, 16])[1].us[0]
        return math.log(us[1].sum() / us[0].sum()) / 4

    assert rate(0.97 * critical) < -0.01 and rate(1.03 * critical) > 0.01
    assert abs(rate(critical)) < 0.002


def test_an_open_wall_lets_nothing_diffuse_out_and_brings_nothing_in():
    still = lte.Problem(quiet(), "x", lte.Open(), 1, 0.1)
    assert mass(*final(still, 8, 1)) == pytest.approx(0.5, abs=1e-6)
    inward = lte.Problem(quiet(), "x", (lte.Open(), CLOSED), 1, 0.1, velocity=0.3)
    assert mass(*final(inward, 8, 1)) == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("scheme", ["lte", "matched2"])
def test_each_axis_spreads_by_its_own_diffusivity(scheme):
    start = "(2 + cos(pi x)) (2 + cos(pi y))"
    problem = lte.Problem(quiet(), start, CLOSED, (1, 1), lte.ByAxis(1.0, 0.1))
    u, solution = final(problem, 16, 0.1, scheme)
    waves = np.cos(np.pi * np.asarray(solution.xs))
    truth = np.outer(*(2 + np.exp(-0.1 * d * np.pi**2) * waves for d in (1, 0.1)))
    np.testing.assert_allclose(u, truth, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::jaxlte.ResolutionWarning")
@pytest.mark.parametrize("barrier", ["mask", "diffusivity"])
def test_a_thin_barrier_holds_against_a_current(barrier):
    fence = np.ones((200, 200))
    fence[107] = 0
    more = {barrier: lte.Gridded(fence if barrier == "mask" else fence / 10)}
    problem = lte.Problem(quiet(), "x < 0.4", CLOSED, (1, 1), velocity=(5, 0), **more)
    u, solution = final(problem, (8, 2), 1)
    assert (u[5:] == 0).all() and u[4].min() > 1
    assert mass(u, solution) == pytest.approx(mass(np.asarray(solution.u0), solution), rel=1e-5)


@pytest.mark.slow
@given(st.integers(0, 99), st.floats(-4, 4), st.sampled_from(["lte", "matched", "matched2"]))
def test_bounds_and_mass_hold_at_any_peclet_number(seed, decades, scheme):
    random = np.random.default_rng(seed)
    start, velocity = random.integers(2, size=(5, 5)) * 1.0, tuple(random.normal(size=(2, 5, 5)))
    start[2, 2], speed = 1, np.abs(velocity).max()
    t1 = 1 / (8 * speed + 32 * 10**decades)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lte.ResolutionWarning)
        for bounds in HALF, UNIT:
            problem = lte.Problem(
                quiet(bounds=bounds), start, CLOSED, (1, 1), 10**decades, velocity=velocity
            )
            u, solution = final(problem, 4, t1, scheme, dt=t1 / 4)
            assert bounds[0] <= u.min() and u.max() <= bounds[1] and (u != start).any()
            assert bounds == UNIT or mass(u, solution) == pytest.approx(mass(start, solution), 1e-5)


def test_each_species_has_a_velocity_of_its_own():
    model = lte.Coupled.parse("da/dt = -a; db/dt = 0; dc/dt = a", HALF)
    velocity = {"a": 0.5, "b": lte.Gridded([-1, 0], times=[0, 1]), "c": None}
    problem = lte.Problem(model, "2 + sin(x)", RING, 2 * np.pi, 0.2, velocity=velocity)
    (a, b, _), solution = final(problem, 32, 1, "matched2")
    x, fading = np.asarray(solution.xs), np.exp(-0.2)
    np.testing.assert_allclose(a, (2 + fading * np.sin(x - 0.5)) / np.e, rtol=0.01)
    np.testing.assert_allclose(b, 2 + fading * np.sin(x + 0.5), rtol=0.01)


@pytest.mark.slow
def test_the_gradient_by_the_velocity_is_that_of_the_wave(key):
    model = lte.CustomModel("0", "u", HALF, 0.1)
    problem = lte.Problem(model, "2 + sin(x)", RING, 2 * np.pi, 0.5, velocity=0.3)
    found = lte.gradient(
        problem, lambda u: u[0], wrt="velocity", n=32, t1=1, samples=64, key=key, scheme="matched2"
    )
    truth = -np.exp(-0.5) * np.cos(0.3)
    assert_within_error(found.gradient["velocity"], found.gradient_stderr["velocity"], truth, 0.005)


def test_a_grid_that_smears_a_current_is_warned_of_and_the_advice_helps():
    problem = lte.Problem(quiet(), "exp(-(x - 3)^2)", RING, 10, 0.05, velocity=1)
    with pytest.warns(lte.ResolutionWarning, match="adds a diffusivity of about 0.0") as caught:
        smeared = final(problem, 64, 4)[0].max()
    advised = int(str(caught[0].message).rpartition("n=")[2].rstrip("."))
    truth = (1 + 4 * 0.05 * 4) ** -0.5
    assert smeared < 0.9 * truth
    for scheme in "lte", "sem":
        assert final(problem, advised, 4, scheme)[0].max() == pytest.approx(truth, rel=0.025)


def test_a_small_error_that_builds_up_in_a_river_is_warned_of_and_the_advice_helps():
    speed, growth, t1 = 1.3, 0.9, 60
    start = f"exp({speed} x) sin(pi x / 20)"
    problem = lte.Problem(quiet(f"{growth} u"), start, lte.Dirichlet(0), 20, 0.5, velocity=speed)
    truth = math.exp(speed * 10 + (growth - speed**2 / 2 - (np.pi / 20) ** 2 / 2) * t1)

    def middle(n):
        return final(problem, n, t1, "strang", dt=0.05)[0][n // 2]

    with pytest.warns(lte.ResolutionWarning, match="grows at a wrong rate") as caught:
        assert middle(64) > 1.8 * truth
    advised = int(str(caught[0].message).rpartition("n=")[2].rstrip("."))
    assert middle(advised + advised % 2) == pytest.approx(truth, rel=0.04)


def test_a_narrow_jet_that_is_smeared_is_warned_of():
    jet = "10 exp(-((y - 0.5)/0.02)^2)", 0
    problem = lte.Problem(quiet(), "2 + sin(2 pi x)", RING, (1, 1), 0.01, velocity=jet)
    with pytest.warns(lte.ResolutionWarning, match="adds a diffusivity"):
        final(problem, (8, 128), 0.01)


def test_an_inflow_reaches_a_species_that_does_not_move():
    model = lte.Coupled.parse("da/dt = 0; db/dt = 0", HALF)
    u, solution = final(lte.Problem(model, 0, lte.Neumann(1), diffusivity=[1, 0]), 8, 0.1)
    assert [mass(x, solution) for x in u] == pytest.approx([0.2, 0.2], rel=1e-5)


def test_a_current_that_is_likely_not_meant_is_warned_of():
    with pytest.warns(UserWarning, match="moves u as a share"):
        lte.Problem(lte.CustomModel("0", "1", (-math.inf, math.inf)), 0, lte.Neumann(2), velocity=1)
    with pytest.warns(lte.ResolutionWarning) as caught:
        final(lte.Problem(quiet(), 0, (lte.Dirichlet(1), lte.Open()), 1, "x", velocity=1), 8, 0.1)
    assert any("0 along the wall x-" in str(x.message) for x in caught)
    coordinates = {"time": np.array(["2020-01-01", "2020-01-02"], "M8[ns]"), "x": [0, 40.0]}
    speeds = xarray.DataArray(np.ones((2, 2)), coordinates, attrs={"units": "m s-1"})
    speeds.x.attrs["units"] = "km"
    with pytest.warns(
        UserWarning, match=r"became days, and it is 4e\+04 m wide, for a length of 40"
    ):
        lte.Problem(quiet(), 0, CLOSED, 40, velocity=lte.Gridded(speeds, time_units="days"))
    lte.Problem(quiet(), 0, CLOSED, 4e4, velocity=lte.Gridded(speeds, time_units="seconds"))


def test_discretize_takes_a_velocity_in_time_as_a_map_only():
    def system(velocity):
        return lte.discretize(lte.Problem(quiet(), 1, RING, velocity=velocity), n=4, dt=0.1)

    np.testing.assert_allclose(system(lte.Gridded([1, 9], [0, 1])).at(0.8).diffuse(np.ones(4)), 1)
    with pytest.raises(ValueError, match="cannot know how fast"):
        system("1 + t")


@pytest.mark.slow
def test_a_stored_run_keeps_its_current_and_a_checkpoint_knows_it(tmp_path):
    def river(speed=1.0, inflow="1 + t"):
        velocity = lte.Gridded(speed * np.array([[1, 2], [2, 1.0]]), times=[0, 1])
        return lte.Problem(quiet("-u"), 0, (lte.Neumann(inflow), lte.Open()), velocity=velocity)

    more = {"dt": 1 / 256, "checkpoint": tmp_path / "kept"}
    whole = final(river(), 8, 0.5, dt=1 / 256)[0]
    half = final(river(), 8, 0.25, **more)[1]
    half.save(tmp_path / "half.nc")
    rest = lte.extend(lte.load(tmp_path / "half.nc"), t1=0.5, key=KEY)
    np.testing.assert_allclose(rest.us[0, -1], whole, rtol=1e-5)
    for other in river(speed=2), river(inflow="1 - t"):
        with pytest.raises(ValueError, match=r"velocity|inflow|boundar"):
            final(other, 8, 0.25, **more)


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        (HALF, {"diffusivity": np.ones((5, 5, 2, 2))}, "tensor"),
        (HALF, {"diffusivity": lte.ByAxis([1, 0.5], [0.5, 1])}, "tensor"),
        (HALF, {"diffusivity": lte.ByAxis(1)}, "ByAxis has 1 diffusivities"),
        (HALF, {"diffusivity": lte.ByAxis(1, -1)}, "diffusivity in y"),
        (HALF, {"velocity": 1.0}, "velocity has 1 components"),
        (HALF, {"velocity": ("u", 0)}, "velocity in x.*unknown name 'u'"),
        (HALF, {"velocity": ("1/x", 0)}, "velocity in x is inf at x = 0"),
        (HALF, {"velocity": (1, 0), "transport": "mass"}, "transport must be"),
        (UNIT, {"velocity": (1, 0), "transport": "density"}, "piles up .* transport='share'"),
        (UNIT, {"velocity": (PULSE, 0), "transport": "density"}, "piles up"),
        (UNIT, {"boundary": lte.Neumann(1.0)}, "inflow at x- is 1; it would push"),
        (HALF, {"boundary": lte.Neumann("0.5 - t")}, "inflow at x- is -.* t = 0.5"),
    ],
)
def test_faulty_movement_is_refused(bounds, options, message):
    with pytest.raises(ValueError, match=message):
        options = {"boundary": CLOSED, "length": (1, 1)} | options
        final(lte.Problem(quiet(bounds=bounds), 0.5, **options), 4, 1)
