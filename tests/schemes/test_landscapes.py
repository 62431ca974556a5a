"""Coefficients that vary in space and time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxlte as lte
from tests.support.statistics import assert_within_error

pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("unoptimised")]

HALF_LINE = (0, np.inf)
STILL = lte.CustomModel("0", "u(1-u)", (0, 1), noise=0)


def one(problem, key, scheme="matched", **options):
    return lte.simulate(problem, samples=1, key=key, scheme=scheme, **options)


@pytest.mark.parametrize("scheme", ["lte", "matched"])
def test_the_steady_state_of_a_graded_medium(scheme, key):
    problem = lte.Problem(STILL, 0.5, lte.Dirichlet(0, 1), diffusivity=lambda x: 1 / (1 + 3 * x))
    solution = one(problem, key, scheme, n=8, t1=8)
    np.testing.assert_allclose(
        solution.us[0, 0], (solution.xs + 1.5 * solution.xs**2) / 2.5, atol=2e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["strang", "matched"])
def test_a_jump_of_a_thousand_keeps_mass_and_bounds(scheme, key):
    problem = lte.Problem(STILL, "x + y < 0.9", lte.Neumann(), (1, 1), "where(x < 0.45, 1000, 1)")
    solution = one(problem, key, scheme, n=8, t1=0.005, ts=[0, 0.001, 0.005])
    masses = (np.asarray(solution.us[0], float) * np.asarray(solution.cells)).sum(axis=(1, 2))
    assert np.ptp(masses) < 2e-6 and solution.us.min() >= 0 and solution.us.max() <= 1
    assert np.ptp(solution.us[0, -1, :3]) < 0.05 < np.ptp(solution.us[0, -1, 5:])


@pytest.mark.parametrize("scheme", ["strang", "matched"])
def test_seasonal_growth_is_of_second_order_in_time(scheme, key, float64):
    model = lte.CustomModel(lambda u, t: (0.3 + 2 * jnp.sin(3 * t)) * u, "u", HALF_LINE, noise=0)
    problem, truth = (
        lte.Problem(model, 1.0, lte.Periodic()),
        np.exp(0.45 + 2 * (1 - np.cos(4.5)) / 3),
    )
    errors = [one(problem, key, scheme, n=n, t1=1.5).us[0, 0, 0] / truth - 1 for n in (4, 8)]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.1) and abs(errors[1]) < 1e-4


@pytest.mark.parametrize("diffusion", ["sqrt(u)", "sqrt(u(1-u))", "u(1-u)", "sin(πu)", "u", "1"])
def test_a_noise_that_varies_and_is_zero_in_places_and_at_times(diffusion, key):
    bounds = {"sqrt(u)": HALF_LINE, "u": HALF_LINE, "1": (-np.inf, np.inf)}.get(diffusion, (0, 1))
    model = lte.CustomModel("0", diffusion, bounds, noise="max(x - 1, 0) max(t - 0.5, 0)/20")
    problem = lte.Problem(model, 0.4, lte.Neumann(), length=4, diffusivity=1e-12)
    solution = lte.simulate(problem, n=4, t1=1, dt=1 / 32, ts=[0.5, 1], samples=20_000, key=key)
    change = np.asarray(solution.us, float) - float(np.float32(0.4))
    assert not change[:, 0].any() and not change[:, 1, :2].any()
    variance = (float(model.diffusion(0.4)) / 20) ** 2 * np.array([1, 4, 9 * 2]) * 0.5**3 / 3
    assert_within_error(change[:, 1, 2:].var(axis=0) / variance, np.sqrt(2 / 20_000), 1, 0.01)


def test_the_variance_of_the_mass_under_a_mapped_noise(key):
    model = lte.CustomModel("0", "sqrt(u)", HALF_LINE, noise=lte.Gridded([[0, 0], [1, 0.5]]))
    problem = lte.Problem(model, 2.0, lte.Neumann(), (2, 2))
    cells = np.outer([0.5, 1, 0.5], [0.5, 1, 0.5])
    estimate = lte.expectation(
        problem, lambda u: (jnp.sum(cells * u) - 8) ** 2, n=2, t1=2, samples=20_000, key=key
    )
    noise = np.outer([0, 0.5, 1], [1, 0.75, 0.5])
    assert estimate.settings["reaction"] == "exact"
    assert_within_error(estimate.mean, estimate.stderr, 2 * 2 * (cells * noise**2).sum())


@pytest.mark.parametrize("scheme", ["lte", "matched", "sem"])
def test_islands_never_exchange_mass(scheme, key):
    model = lte.CustomModel("u(1-u)", "sqrt(u)", HALF_LINE, noise=0.1)
    problem = lte.Problem(model, "x < 1", lte.Neumann(), (4, 2), mask="abs(x - 2) > 0.1")
    solution = lte.simulate(problem, n=(8, 4), t1=3, samples=4, scheme=scheme, key=key)
    us = np.asarray(solution.us)
    assert (
        (us[..., :4, :] > 0.1).all() and np.isnan(us[..., 4, :]).all() and not us[..., 5:, :].any()
    )
    assert solution.cells.sum() == 7


def test_the_critical_size_of_a_patch(key):
    """Growth 1 on a patch in a land of decay 3 persists from the width 2 atan √3."""

    def growth(width):
        model = lte.CustomModel("where(abs(x - 8) < w/2, 1, -3) u", "u", HALF_LINE, 0, {"w": width})
        solution = one(lte.Problem(model, 1.0, lte.Periodic(), 16), key, n=256, t1=12, ts=[10, 12])
        return np.log(solution.us[0, 1].sum() / solution.us[0, 0].sum()) / 2

    # These widths put the edges midway between nodes.
    small, large = growth(33 / 16), growth(35 / 16)
    assert small < 0 < large
    assert (33 - 2 * small / (large - small)) / 16 == pytest.approx(2 * np.pi / 3, abs=0.005)


def test_names_that_were_parameters_or_arguments_keep_their_meaning(key):
    models = [
        lte.CustomModel("x u(1-u) t", "u(1-u)", (0, 1), params={"x": 2, "t": 0.5}),
        lte.CustomModel(lambda x, t: t * x * (1 - x), lambda x, t: x * (1 - x), (0, 1), params=1.0),
        lte.CustomModel(lambda x, t=1.0: t * x * (1 - x), "u(1-u)", (0, 1)),
    ]
    for model in models:
        assert model.drift(0.5) == 0.25


def test_new_values_in_a_map_compile_nothing(compilations, key):
    def run(seed):
        rate, d = np.random.default_rng(seed).uniform(0.9, 1, (2, 3, 3))
        model = lte.CustomModel(
            "r(1 + sin(t))u(1-u)", "u(1-u)", (0, 1), 0.1, {"r": lte.Gridded(9 * rate)}
        )
        return float(
            one(lte.Problem(model, 0.1, lte.Neumann(), (4, 4), d, mask="x < 3"), key, n=4).us[
                0, 0, 0, 0
            ]
        )

    first = run(0)
    compilations.clear()
    assert run(1) != first and not compilations


def test_a_data_array_is_read_by_its_coordinates():
    rows = xarray.DataArray(
        [[0.4, 0.5, 0.8], [0.0, 0.1, np.nan]], {"lat": [50, 40], "lon": [0, 1, 4]}
    )
    problem = lte.Problem(STILL, rows, lte.Neumann(), (8, 2), mask=lte.Gridded(rows).valid)
    with pytest.warns(UserWarning, match="stretched"):
        system = lte.discretize(problem, n=(4, 2))
    np.testing.assert_allclose(system.u0[:, 2], [0.4, 0.5, 0.6, 0.7, 0.8], rtol=1e-6)
    np.testing.assert_allclose(system.u0[:3, 0], [0, 0.1, 0.1], rtol=1e-6)
    assert (system.cells[:, 0] > 0).tolist() == [True, True, True, False, False]


def landscape(drift="u(1-u)", noise=0.1, params=None, diffusion="u(1-u)", **options):
    model = lte.CustomModel(drift, diffusion, (0, 1), noise, params)
    return lte.Problem(model, 0.5, lte.Neumann(), (2, 1), **options)


HOLE = lte.Gridded([[1, 1], [np.nan, 1]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"drift": "u(1-u) - (x > 1.7)(y > 0.9) max(t - 0.7, 0)"},
            r"out through the bound u = 0 at x = 2, y = 1, t = 0\.70",
        ),
        (
            {"drift": "r u", "params": {"r": lte.Gridded([[0, 0], [0, 1]])}},
            "bound u = 1 at x = 0.5, y = 0.25",
        ),
        ({"drift": "u(1-u)/x"}, "not finite for u = 0 at x = 0"),
        ({"drift": "z u(1-u)"}, "uses z"),
        ({"noise": "cos(2t) + x"}, r"noise is -0\.0.* at x = 0, y = 0, t = 0\.79"),
        ({"diffusivity": "y - 0.1"}, "diffusivity is -0.1 at x = 0, y = 0"),
        ({"diffusivity": lambda t: t}, "not on t"),
        ({"mask": "x > 3"}, "mask is empty"),
        ({"drift": "r u(1-u)", "params": {"r": HOLE}}, r"params\['r'\] is missing .* x = 1, y = 0"),
        ({"noise": lte.Gridded([1, 2])}, "map with 1 axes"),
        ({"diffusion": "(1 + x)u(1-u)"}, "into noise"),
        ({"diffusion": "r u(1-u)", "params": {"r": HOLE}}, "into noise"),
    ],
)
def test_refusals_give_the_place_and_the_time(change, message, key):
    with pytest.raises(ValueError, match=message):
        one(landscape(**change), key, n=4)


def test_a_result_repeats_from_its_own_maps(key, tmp_path):
    pytest.importorskip("h5netcdf")
    problem = landscape(
        "r u(1-u)", lte.Gridded(np.eye(3)), {"r": HOLE}, mask=HOLE.valid, diffusivity=np.eye(3) + 1
    )
    solution = one(problem, key, n=4, t1=0.1)
    solution.save(tmp_path / "run.nc")
    np.testing.assert_array_equal(lte.repeat(lte.load(tmp_path / "run.nc")).us, solution.us)


def habitat(rates):
    model = lte.CustomModel("r u(1-u)", "u(1-u)", (0, 1), 0.6, {"r": lte.Gridded(rates)})
    return lte.Problem(model, 0.3, lte.Neumann(), (4, 4), mask="x + y < 7")


@pytest.mark.slow
def test_calibrate_recovers_a_map_and_says_when_it_cannot(key):
    truth, options = (
        np.array([[0.5, 1.5], [-0.5, 1.0]]),
        {"n": 2, "t1": 1.5, "dt": 0.25, "scheme": "matched", "key": key},
    )
    snapshots = lte.simulate(habitat(truth), samples=400, **options | {"key": jax.random.key(1)}).us
    fit = lte.calibrate(
        habitat(np.zeros((2, 2))), jnp.nan_to_num, wrt="r", snapshots=snapshots, **options
    )
    assert_within_error(fit.values["r"], fit.stderr["r"], truth)
    assert fit.stderr["r"].max() < 0.15
    np.testing.assert_array_equal(fit.problem.model.params["r"].values, fit.values["r"])


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.filterwarnings("ignore:the drift varies in space")  # the grid is meant to be coarse
def test_a_map_value_that_no_node_reads_is_reported(key):
    def problem(rates):
        model = lte.CustomModel("r u", "u", HALF_LINE, 0.1, {"r": lte.Gridded(rates)})
        return lte.Problem(model, 1.0, lte.Neumann(), 8, mask="x < 5")

    options = {"n": 4, "t1": 1.5, "scheme": "matched", "samples": 8, "steps": 3, "key": key}
    with pytest.warns(UserWarning, match="do not determine"):
        fit = lte.calibrate(
            problem([0.0, 0, 0]),
            lambda u: u[:3],
            wrt="r",
            observed=[1, 1, 1],
            observed_stderr=0.1,
            **options,
        )
    assert np.isinf(fit.stderr["r"]).all()
