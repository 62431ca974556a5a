"""The scheme matched2."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import integrate

import jaxlte as lte
from jaxlte._core.tracing import enable_x64
from jaxlte._transport.second_pass import second_weight
from tests.support.statistics import assert_within_error

pytestmark = pytest.mark.gpu

T1 = 3 / 32


@pytest.mark.parametrize("ratio", [0.003, 0.05, 0.2, 1 / 3, 3 / 8])
def test_the_weight_gives_short_waves_their_variance(ratio):
    def excess(c):
        def by_wave(k):
            s = 4 * ratio * np.sin(k / 2) ** 2
            lost = s - c * s**2
            return ratio * (1 / (lost * (2 - lost)) - 0.5) - 1 / (8 * np.sin(k / 2) ** 2)

        return integrate.fixed_quad(by_wave, 0, np.pi, n=60)[0] / ratio

    c = second_weight(ratio)
    assert abs(excess(c)) < 1e-7 < 1e-3 < excess(c + 0.01) and 0.2 < c < 0.5


def second_moments(n, t1=T1, ratio=1 / 3, noise=1.0, u0=1.0, boundary=None, diffusivity=1.0):
    """E[u_i²] under linear noise, without sampling."""
    model, steps = lte.CustomModel("0", "u", (0, np.inf), noise), round(t1 * n * n / ratio)
    problem = lte.Problem(model, u0, boundary or lte.Periodic(), diffusivity=diffusivity)
    system = lte.discretize(problem, n=n, dt=t1 / steps)
    step = np.asarray(system.two_passes()(jnp.eye(len(system.xs))))
    half = np.diag(np.expm1(np.asarray(system.noise) ** 2 * t1 / steps / 2)) + 1
    moments = np.outer(system.u0, system.u0)
    for _ in range(steps):
        moments = step @ (moments * half) @ step.T * half
    return moments.diagonal()


def test_the_error_on_a_ring(float64):
    errors = [second_moments(n)[0] / 1.1498029820 - 1 for n in (8, 16, 32, 64)]
    np.testing.assert_allclose(errors, [-2.2e-4, -5.7e-5, -1.4e-5, -3.6e-6], rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "options", "order"),
    [
        (0, {"ratio": 3 / 8}, 2),
        (0, {"ratio": 1 / 8}, 2),
        (0.25, {"diffusivity": "1/(2 + cos(2πx))", "noise": 2, "t1": 3 / 128}, 2),
        (0.5, {"boundary": lte.Dirichlet(0), "u0": "sin(πx)"}, 2),
        (0.5, {"boundary": lte.Robin(3.0), "u0": "1 + 3x(1 - x)", "ratio": 1 / 4}, 2),
        (0.5, {"boundary": lte.Neumann()}, 2),
        (0, {"boundary": lte.Neumann()}, 1.7),
    ],
)
def test_the_order_at_any_step_without_sampling(place, options, order, float64):
    values = [second_moments(n, **options)[round(place * n)] for n in (32, 64, 128)]
    found = np.log2((values[0] - values[1]) / (values[1] - values[2]))
    assert found == pytest.approx(order, abs=0.15 if order == 2 else 0.25)


@pytest.mark.parametrize("wall", [0.5, "0.5 + 0t"])
def test_a_wall_reacts_too(wall, key):
    """The steady state of u'' + u - 1 = 0 is known, and f is not 0 on the walls."""
    problem = lte.Problem(
        lte.CustomModel("4(1 - u)", "u(1 - u)", (0, 1), 0), 0.5, lte.Dirichlet(wall)
    )
    options = {"n": 8, "t1": 2, "samples": 1, "key": key}
    one, two = (lte.simulate(problem, scheme=name, **options) for name in ("matched", "matched2"))
    exact = 1 - np.cosh(2 * np.asarray(two.xs) - 1) / np.cosh(1) / 2
    assert abs(two.us[0, 0] - exact).max() < abs(one.us[0, 0] - exact).max() / 10 < 1e-3


WALLS = [lte.Periodic(), lte.Neumann(), lte.Dirichlet(0.1, 1), lte.Robin(0.5, 1), lte.Robin(1e4)]


@settings(max_examples=12, phases=[Phase.generate])
@given(
    walls=st.lists(st.sampled_from(WALLS), min_size=2, max_size=2),
    ratio=st.floats(1e-3, 3 / 8),
    seed=st.integers(0, 99),
    n=st.sampled_from([(2, 3), (5, 4)]),
)
def test_a_step_is_an_average_that_keeps_the_mass(walls, ratio, seed, n):
    random = np.random.default_rng(seed)
    shape = [
        count + (not isinstance(wall, lte.Periodic)) for count, wall in zip(n, walls, strict=True)
    ]
    ground, mask = (
        lte.Gridded(values, placement="nodes")
        for values in (random.choice([1e-3, 0.3, 1], shape), random.random(shape) > 0.15)
    )
    model = lte.CustomModel("200(0.5 - u)", "u(1 - u)", (0, 1))
    problem = lte.Problem(model, 0.5, dict(zip("xy", walls, strict=True)), n, ground, mask=mask)
    with enable_x64(True):
        system = lte.discretize(problem, n=n, dt=ratio)
        size = np.prod(shape)
        fields = np.c_[np.zeros(size), np.ones(size), np.eye(size)].reshape(*shape, -1)
        moved = np.asarray(system.two_passes()(jnp.asarray(fields))).reshape(size, -1)
    weights, cells = moved[:, 2:] - moved[:, :1], np.ravel(system.cells)
    assert weights.min() > -1e-15 and moved.min() >= 0 and moved.max() <= 1
    if all(isinstance(wall, lte.Periodic | lte.Neumann) for wall in walls):
        np.testing.assert_allclose(cells @ weights, cells, atol=1e-14)


def statistic(n):
    return lambda u: jnp.mean(u[n // 4 : n : n // 4] ** 2)


@pytest.mark.slow
def test_a_coarse_grid_gives_the_limit_of_a_nonlinear_model(key):
    """The limit is that of one pass, extrapolated from n = 8 and 16."""

    def mean(n, scheme):
        options = {"n": n, "t1": T1, "samples": 4096, "scheme": scheme, "key": key}
        return lte.expectation(lte.presets.sis(), statistic(n), control=True, **options).mean[0]

    coarse, fine = mean(8, "matched"), mean(16, "matched")
    limit = fine + (fine - coarse) / 3
    assert abs(mean(8, "matched2") - limit) < 4e-5 < 8e-4 < abs(fine - limit)


def test_sampled_paths_follow_the_recursion(key):
    problem = lte.Problem(lte.CustomModel("0", "u", (0, np.inf)), 1.0, lte.Neumann())
    options = {"n": 8, "t1": T1, "samples": 200_000, "key": key}
    estimate = lte.expectation(problem, jnp.square, scheme=lte.Matched(passes=2), **options)
    assert_within_error(
        estimate.mean[0], estimate.stderr[0], second_moments(8, boundary=lte.Neumann())
    )


def test_its_name_and_its_limit(key, tmp_path):
    problem, options = lte.presets.sis(5.0), {"n": 4, "t1": 0.25, "samples": 50, "key": key}
    with pytest.raises(ValueError, match=r"matched2 works only up to 3/8.*0\.0208333"):
        lte.simulate(problem, dt=0.025, scheme="matched2", **options)
    with pytest.raises(ValueError, match="passes must be 1 or 2"):
        lte.Matched(passes=3)
    pytest.importorskip("h5netcdf")
    sol = lte.simulate(problem, scheme="matched2-exact", out=tmp_path / "run.nc", **options)
    assert (sol.settings["scheme"], sol.settings["reaction"]) == ("matched2", "exact")
    np.testing.assert_array_equal(lte.repeat(lte.load(tmp_path / "run.nc")).us, sol.us)
    assert (lte.Matched.default_ratio, lte.Matched(passes=2).default_ratio) == (3 / 8, 1 / 3)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_the_gradient_passes_through_the_weights_and_the_wall(key, float64):
    def mean(numbers):
        model = lte.Nagumo(numbers[0], 0.0)
        problem = lte.Problem(model, 0.6, lte.Dirichlet(numbers[1]), diffusivity=numbers[2])
        options = {"n": 4, "t1": 0.1, "dt": 0.02, "samples": 4, "scheme": "matched2", "key": key}
        return lte.expectation(problem, lambda u: u[1], **options).mean[0]

    numbers, mean = jnp.array([0.1, 0.7, 0.9]), eqx.filter_jit(mean)
    differences = [(mean(numbers + h) - mean(numbers - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(mean))(numbers), differences, rtol=1e-5)


def test_the_step_that_a_refusal_advises_works_in_discretize(key):
    def step(**dt):
        system = lte.discretize(lte.presets.sis(), n=8, **dt)
        return lte.Matched(passes=2).step(system, key, system.u0)[0]

    with pytest.raises(ValueError, match="`discretize` chooses LTE's") as refusal:
        step()
    advised = re.search(r"Pass dt = (\S+)", str(refusal.value))[1]
    assert np.isfinite(step(dt=float(advised))).all()
