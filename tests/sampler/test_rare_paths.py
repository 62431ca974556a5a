"""Full buffers, long Poisson skeletons, many substeps, the bounds, and failures."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import integrate

import jaxlte as lte
from jaxlte._core import piecewise
from jaxlte._core.compaction import Marked
from jaxlte._models.logit import Shares, shift
from jaxlte._sampler import closed_form, rounds
from jaxlte._sampler.lanes import Effort, draw
from jaxlte._sampler.unit_sde import split_step
from tests.support import cases, kolmogorov, statistics

pytestmark = [pytest.mark.gpu, pytest.mark.slow]

SINE = cases.model_of(cases.SDE_ROWS[9])


@pytest.mark.parametrize(
    "effort",
    [
        Effort(7, 1, "scan"),
        Effort(7, 1, "scan", is_flat=True),
        Effort(2, 3, "compare_all", 3, True),
    ],
    ids=["nested", "flat", "groups"],
)
def test_a_full_buffer_changes_no_draw(effort, key):
    reaction = lte.discretize(lte.presets.allen_cahn(), n=4, dt=0.3).reaction()
    start, keys = Shares.of(jnp.full((5, 301), 0.3), (-1, 1)), jax.random.split(key, 301)
    small, large = (
        eqx.filter_jit(draw)(reaction.sde, reaction.levels, start, keys, e)
        for e in (effort, Effort(4096, 2, "scan_unrolled"))
    )
    assert small.loop_tests > 10 * large.loop_tests
    np.testing.assert_allclose(small.increment, large.increment, atol=1e-5)
    np.testing.assert_array_equal(small.rejections, large.rejections)


def test_many_poisson_points_leave_the_law_unchanged(monkeypatch, key):
    """A bound thirty times too loose is still valid, and makes the skeletons that much longer."""

    def loosened(specific, **arguments):
        hazard = {name: getattr(specific, name) / 30 for name in ("square", "linear", "constant")}
        substep = split_step(specific=specific._replace(**hazard), **arguments)
        assert 30 * substep.intensity > 15
        return substep._replace(intensity=30 * substep.intensity)

    monkeypatch.setattr(closed_form, "split_step", loosened)
    row = cases.SDE_ROWS[6]
    draws = statistics.draw(cases.model_of(row), row["x0"], row["t"], key)
    assert statistics.moment_score(draws, (0, 1), row["moments"]) < statistics.TOLERANCE


def test_thousands_of_substeps_give_the_small_noise_limit(key):
    model, f = lte.Nagumo(0.25, noise=0.005), cases.coefficients(cases.SDE_ROWS[4])[0]
    with pytest.warns(UserWarning, match="very slow.*reaction='split'"):
        system = lte.discretize(lte.Problem(model, 0.6), n=2, dt=1)
    assert system.reaction().sde.substep.count[0] > 2000

    def mean_and_variance(t, state):
        u, slope = state[0], kolmogorov.derivative(f, state[0])
        return f(u), 2 * slope * state[1] + (0.005 * u * (1 - u)) ** 2

    limit = integrate.solve_ivp(mean_and_variance, (0, 1), (0.6, 0), rtol=1e-9, atol=1e-15).y[:, -1]
    draws = np.asarray(lte.sample_sde(model, np.full(512, 0.6), 1.0, key=key), float)
    spread = np.sqrt(limit[1])
    assert abs(draws.mean() - limit[0]) < 4.5 * spread / np.sqrt(512)
    assert abs(draws.std() / spread - 1) < 4.5 / np.sqrt(2 * 512)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    model=st.sampled_from([lte.Nagumo(), lte.SIS(), SINE]),
    noise=st.just(0.0) | st.floats(0.05, 10),
    exponent=st.floats(-7, 0),
)
def test_draws_stay_inside(dtype, model, noise, exponent):
    info = np.finfo(dtype)
    starts = np.resize([0, 1, info.smallest_subnormal, info.tiny, 1 - info.epsneg, 0.5], 512)
    model = eqx.tree_at(lambda m: m.noise, model, noise)
    draws = np.asarray(lte.sample_sde(model, starts, 10**exponent, key=jax.random.key(0)))
    assert ((draws >= 0) & (draws <= 1)).all()
    on_bound = np.isin(starts, (0, 1))
    np.testing.assert_array_equal(draws[on_bound], starts[on_bound])


@pytest.mark.parametrize("bounds", [(-1.0, 1.0), (0.1, 0.7), (-300.0, 1e-3)])
def test_no_move_leaves_the_interval(bounds, dtype):
    rng, (lower, upper) = np.random.default_rng(0), np.array(bounds, dtype)
    edges = [lower, upper, np.nextafter(lower, upper), np.nextafter(upper, lower)]
    u = np.append(rng.uniform(lower, upper, 200), edges).astype(dtype)[:, None]
    changes = np.outer([-1, 1], np.geomspace(1e-9, 1e4, 200)).ravel().astype(dtype)
    moved = np.asarray(jax.jit(shift, static_argnums=2)(u, changes[None], bounds))
    assert ((moved >= lower) & (moved <= upper)).all()
    assert (np.sign(moved - u) * np.sign(changes) >= 0).all()


@pytest.mark.parametrize(("size", "groups"), [(1, 1), (48, 1), (1000, 1), (1000, 3)])
@given(seed=st.integers(0, 100), density=st.floats(0, 1))
def test_compaction_finds_each_lane_once(size, groups, seed, density):
    mask = np.random.default_rng(seed).random(size) < density
    lanes = np.sort(Marked.of(jnp.asarray(mask), groups).lanes(jnp.arange(size + 3)))
    np.testing.assert_array_equal(lanes[lanes < size], np.flatnonzero(mask))


def test_an_exceeded_bound_is_an_error(monkeypatch, key):
    extent = piecewise.extent
    monkeypatch.setattr(piecewise, "extent", lambda x: (extent(x)[0], np.mean(extent(x), axis=0)))
    with pytest.raises(RuntimeError, match="bound of the exact sampler was exceeded"):
        lte.sample_sde(SINE, np.full(512, 0.5), 0.4, key=key)


def test_the_safety_cap_is_an_error(monkeypatch, key):
    monkeypatch.setattr(rounds, "MAX_ROUNDS_PER_SUBSTEP", 1)
    with pytest.raises(RuntimeError, match="safety cap"):
        lte.sample_sde(lte.SIS(), np.full(499, 0.5), 1.0, key=key)


def test_the_transform_is_exact_to_working_precision(dtype):
    """For g = sin(πu), u = 2 arctan(exp(πy)) / π."""
    reaction = lte.discretize(lte.Problem(SINE, 0.5), n=2).reaction()
    u = np.append(np.geomspace(1e-25, 0.1, 50), np.linspace(0.1, 0.99, 50)).astype(dtype)

    @eqx.filter_jit
    def move(sde):
        start = sde.locate(jnp.asarray(u))
        return shift(u, sde.logit_change(start, 0.3), (0, 1))

    truth = 2 / np.pi * np.arctan(np.tan(np.pi * u.astype(float) / 2) * np.exp(0.3 * np.pi))
    error = np.abs(move(reaction.sde) / truth - 1)
    # The tables work in the logit, whose rounding grows with its size.
    assert (error < 32 * np.finfo(dtype).eps * (1 - np.log(u))).all()


def test_a_kink_is_refused(key):
    with pytest.raises(ValueError, match=r"not smooth.*near u = 0\.(3|29)"):
        lte.sample_sde(lte.CustomModel("u*(1-u)*abs(u-0.3)", "u*(1-u)", (0, 1)), 0.5, 1, key=key)


def test_new_parameters_compile_nothing(compilations, key):
    def sample(k):
        model = lte.CustomModel("sin(pi*u)*(k - u)", "sin(pi*u)*(1 + k*u)", (0, 1), params={"k": k})
        return float(lte.sample_sde(model, np.full(512, 0.5), 0.1, key=key)[0])

    first = sample(0.5)
    assert compilations
    compilations.clear()
    assert len({first, sample(0.0), sample(0.9)}) == 3
    assert not compilations


@pytest.mark.parametrize(
    ("model", "x0", "t", "message"),
    [
        (lte.SIS(), 1.5, 1, "x0 is 1.5"),
        (lte.SIS(), np.nan, 1, "x0 is NaN"),
        (lte.SIS(), 0.5, -1, "t must be at least 0"),
        (lte.AllenCahn(1e-6), 0.5, 1, "noise = 1e-06 needs .* substeps"),
    ],
)
def test_bad_arguments(model, x0, t, message, key):
    with pytest.raises(ValueError, match=message):
        lte.sample_sde(model, x0, t, key=key)


def test_traced_arguments(key):
    @jax.jit
    @jax.vmap
    def sample(noise, t):
        return lte.sample_sde(lte.Nagumo(noise=noise), jnp.full(512, 0.2), t, key=key)

    noises, times = jnp.array([1.0, 0.0, 2.0]), jnp.array([0.5, 1.0, 0.0])
    for draws, noise, t in zip(sample(noises, times), noises, times, strict=True):
        expected = lte.sample_sde(lte.Nagumo(noise=noise), np.full(512, 0.2), t, key=key)
        np.testing.assert_allclose(draws, expected, atol=1e-5)
    too_small = noises.at[0].set(1e-6)
    if jax.default_backend() == "cpu":
        with pytest.raises(Exception, match="too many substeps"):
            sample(too_small, times).block_until_ready()
    else:
        assert np.isnan(sample(too_small, times)[0]).all()
