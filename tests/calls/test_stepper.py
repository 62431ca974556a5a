"""`Stepper`, inside the loops that users write."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlte as lte
from jaxlte._core.tracing import enable_x64
from tests.support.statistics import assert_within_error

pytestmark = pytest.mark.usefixtures("unoptimised")

LINE, HALF_LINE = (-np.inf, np.inf), (0, np.inf)
SCHEMES = ["lte", "strang", "matched", "matched2", "em", "sem", "exp"]
slow = pytest.mark.slow
# What these tests compare does not depend on the step.
coarse = pytest.mark.filterwarnings("ignore::jaxlte.ResolutionWarning")


def ring(drift, diffusion="u", bounds=HALF_LINE, noise=0.0, params=None, u0=1.0):
    model = lte.CustomModel(drift, diffusion, bounds, noise, params)
    return lte.Problem(model, u0, lte.Periodic(), length=4.0)


def masked_square():
    model = lte.CustomModel("u (1 - u)", "u (1 - u)", (0, 1), 0.3)
    return lte.Problem(model, "x", lte.Dirichlet("0.2 + t"), (1, 1), mask="x + y < 1.5")


@pytest.mark.parametrize(
    ("make", "scheme"),
    [
        (lte.presets.sis, "lte"),
        *(pytest.param(lte.presets.sis, scheme, marks=slow) for scheme in SCHEMES[1:]),
        pytest.param(lte.presets.towns, "lte", marks=slow),
        pytest.param(lte.presets.predator_prey, "matched2", marks=slow),
        pytest.param(masked_square, "strang", marks=slow),
    ],
)
def test_it_takes_the_steps_of_simulate_and_traced_times_change_nothing(key, make, scheme):
    options = {"n": 6, "t1": 0.25, "scheme": scheme}
    solution = lte.simulate(make(), samples=5, ts=[0, 0.25], key=key, **options)
    stepper = lte.Stepper(make(), **options)
    u = stepper.init(5)
    assert stepper.dt == pytest.approx(solution.settings["dt"])
    np.testing.assert_array_equal(stepper.xs, solution.xs)
    assert (stepper.species, stepper.nodes) == (solution.species, solution.nodes)
    np.testing.assert_array_equal(u, solution.us[:, 0])
    np.testing.assert_allclose(stepper.advance(u, 0, 0.25, key), solution.us[:, 1], 1e-4, 1e-6)
    times = 0.3 * stepper.dt, min(0.25, 2.9 * stepper.dt)
    traced = jax.jit(stepper.advance)(u, *times, key)
    np.testing.assert_allclose(traced, stepper.advance(u, *times, key), 1e-3, 1e-5)


def test_any_two_times_are_met_exactly(key):
    stepper = lte.Stepper(ring("-u", u0="1 + sin(pi x / 2) / 2"), n=4, t1=2, dt=0.25)
    advance, u = jax.jit(stepper.advance), stepper.init(1)

    @given(st.floats(-1, 3, width=32), st.floats(0, 2, width=32) | st.sampled_from([0, 0.25, 1]))
    def check(t0, duration):
        # The wave decays at the rate 2 on this grid.
        truth = np.exp(-duration) * (1 + np.exp(-2 * duration) * np.array([0, 0.5, 0, -0.5]))
        np.testing.assert_allclose(advance(u, t0, t0 + duration, key)[0], truth, rtol=1e-5)

    check()


@coarse
def test_a_scan_over_uneven_times_has_the_right_variance_and_follows_the_clock(key):
    stepper = lte.Stepper(ring("t", "1", LINE, noise=1.0, u0=0.0), n=4, t1=2, dt=0.25)
    ts, samples = jnp.array([0, 0.1, 0.45, 1.2, 1.3, 2]), 20_000

    def leg(u, inputs):
        u = stepper.advance(u, *inputs)
        return u, u @ stepper.cells

    inputs = ts[:-1], ts[1:], jax.random.split(key, 5)
    mass, t = np.asarray(jax.lax.scan(leg, stepper.init(samples), inputs)[1]), np.asarray(ts[1:])
    assert_within_error(mass.mean(axis=1), np.sqrt(4 * t / samples), 2 * t**2)
    assert_within_error(mass.var(axis=1), 4 * t * np.sqrt(2 / samples), 4 * t)


@slow
@coarse
def test_a_particle_filter_has_the_likelihood_of_the_kalman_filter(key):
    """The mean of the field is an Ornstein-Uhlenbeck process, observed with noise."""
    stepper = lte.Stepper(ring("-u", "1", LINE, noise=2.0, u0=0.0), n=4, t1=3, dt=0.25)
    ts, ys = np.array([0, 0.4, 1.0, 1.9, 3.0]), np.array([0.5, -0.2, 0.9, 0.3])
    mean, variance, truth = 0.0, 0.0, 0.0
    for gap, y in zip(np.diff(ts), ys, strict=True):
        mean, variance = mean * np.exp(-gap), (variance - 0.5) * np.exp(-2 * gap) + 0.5
        truth += jax.scipy.stats.norm.logpdf(y, mean, np.sqrt(variance + 0.25))
        gain = variance / (variance + 0.25)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance

    def assimilate(u, inputs):
        t0, t1, y, (moving, choosing) = inputs
        u = stepper.advance(u, t0, t1, moving)
        weights = jax.scipy.stats.norm.pdf(y, u.mean(axis=1), 0.5)
        return jax.random.choice(choosing, u, (len(u),), p=weights / weights.sum()), weights.mean()

    def likelihood(key):
        inputs = ts[:-1], ts[1:], ys, jax.random.split(key, (4, 2))
        return jax.lax.scan(assimilate, stepper.init(500), inputs)[1].prod()

    found = np.asarray(jax.jit(jax.vmap(likelihood))(jax.random.split(key, 64)))
    assert_within_error(found.mean(), found.std() / 8, np.exp(truth))
    assert found.std() / 8 < 0.02 * found.mean()


@slow
@pytest.mark.parametrize("scheme", SCHEMES)
@coarse
def test_gradients_by_a_parameter_and_a_control_are_those_of_the_paths(key, float64, scheme):
    def total(numbers):
        problem = ring("r u (1 - u)", noise=0.3, params={"r": numbers[0]}, u0="0.5 + x / 9")
        stepper = lte.Stepper(problem, n=4, t1=1, dt=0.125, scheme=scheme)

        def leg(u, inputs):
            # Traced times take long to compile, so one scheme stands for all.
            times = (inputs[0], inputs[0] + 0.3) if scheme == "lte" else (0, 0.25)
            return stepper.advance(u * numbers[1], *times, inputs[1]), None

        inputs = jnp.array([0, 0.3]), jax.random.split(key)
        return jax.lax.scan(leg, stepper.init(3), inputs)[0].sum()

    numbers, value = jnp.array([0.8, 0.9]), jax.jit(total)
    differences = [(value(numbers + h) - value(numbers - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(numbers), differences, rtol=1e-5)


@slow
def test_a_neural_drift_is_trained_as_params(key):
    def problem(net):
        return ring(lambda u, net: u * net(u), noise=0.05, params=net)

    def loss(net, key):
        stepper = lte.Stepper(problem(net), n=4, t1=0.5, dt=0.125)
        return (stepper.advance(stepper.init(16), 0, 0.5, key).mean() - 2) ** 2

    net = eqx.nn.MLP("scalar", "scalar", 4, 1, jax.nn.tanh, key=key)
    optimiser, slope = optax.adam(0.05), eqx.filter_jit(eqx.filter_grad(loss))
    state = optimiser.init(eqx.filter(net, eqx.is_array))
    for fresh in jax.random.split(key, 150):
        slopes = slope(net, fresh)
        with jax.numpy_dtype_promotion("standard"):
            updates, state = optimiser.update(slopes, state)
        net = eqx.apply_updates(net, updates)
    solution = lte.simulate(problem(net), n=4, t1=0.5, dt=0.125, samples=400, key=key)
    assert solution.us.mean() == pytest.approx(2, abs=0.03)


def test_vmap_over_times_and_a_stepper_as_an_argument(key):
    stepper = lte.Stepper(ring("-u"), n=4, dt=0.25)

    @jax.jit
    def ends(stepper, ts):
        return jax.vmap(lambda t: stepper.advance(stepper.init(1), 0, t, key))(ts)

    ts = np.array([0, 0.1, 0.5, 0.8], np.float32)
    np.testing.assert_allclose(ends(stepper, ts)[:, 0, 0], np.exp(-ts), rtol=1e-5)


@slow
def test_walls_and_the_outside_of_a_mask_are_not_read(key):
    stepper = lte.Stepper(masked_square(), n=4, t1=0.25)
    u = stepper.init(2)
    spoiled = jnp.nan_to_num(u, nan=7).at[:, 0].set(-3)
    ours, theirs = (stepper.advance(x, 0.1, 0.2, key) for x in (u, spoiled))
    np.testing.assert_array_equal(ours, theirs)
    np.testing.assert_allclose(ours[:, 0, 1:-1], 0.4, rtol=1e-6)
    assert np.isnan(ours[:, -1, -1]).all()


@coarse
def test_a_scheme_that_has_left_the_bounds_goes_on(key):
    stepper = lte.Stepper(ring("-u"), n=4, dt=0.25, scheme="em")
    np.testing.assert_allclose(stepper.advance(-stepper.init(1), 0, 0.25, key), -0.75)


def test_each_path_may_have_its_own_start():
    stepper = lte.Stepper(ring("-u", u0=np.arange(12.0).reshape(3, 4)), n=4)
    np.testing.assert_array_equal(stepper.init(3).ravel(), np.arange(12))
    with pytest.raises(ValueError, match="holds 3 initial fields"):
        stepper.init(2)


@coarse
def test_bad_fields_and_times_are_refused(key):
    stepper = lte.Stepper(ring("-t u"), n=4, dt=0.25)
    u = stepper.init(2)
    for arguments, message in [
        ((u.T, 0, 1), "paths come first"),
        ((u[0], 0, 1), r"u\[None\]"),
        ((u, 1, 0.5), "lies before"),
        ((u, 0.5, 1.5), "Give Stepper the last time"),
        ((u, 0, np.nan), "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            stepper.advance(*arguments, key)
    with pytest.raises(RuntimeError, match="outside the model's bounds"):
        stepper.advance(-u, 0, 1, key)
    with pytest.raises(ValueError, match="no derivative by t0 or t1"):
        jax.grad(lambda t: stepper.advance(u, 0, t, key).sum())(0.5)
    with pytest.raises(ValueError, match="matched2 works only"):
        lte.Stepper(ring("-u"), n=4, dt=1, scheme="matched2")


@slow
@coarse
def test_bad_traced_arguments_fail_as_they_run(key):
    stepper = lte.Stepper(ring("-t u"), n=4, dt=0.25)
    advance, u = jax.jit(stepper.advance), stepper.init(2)
    for arguments, message in [
        ((u, 1.0, 0.5), "cannot serve these times"),
        ((u, 0.5, 1.5), "cannot serve these times"),
        ((u, 0.5, np.inf), "cannot serve these times"),
        ((-u, 0.0, 1.0), "outside the model's bounds"),
    ]:
        with pytest.raises(Exception, match=message):
            advance(*arguments, key).block_until_ready()


@slow
def test_the_advice_for_a_gradient_through_rejection_works(key):
    def slope(scheme):
        stepper = lte.Stepper(lte.presets.sis(), n=4, t1=0.125, scheme=scheme)
        return jax.grad(lambda u: stepper.advance(u, 0, 0.125, key).sum())(stepper.init(2))

    with pytest.raises(ValueError, match="scheme='lte-split'"):
        slope("lte")
    assert (slope("lte-split")[:, 1:-1] > 0).all()


def test_late_and_whole_times_lose_nothing(key):
    stepper = lte.Stepper(ring("1", "1", LINE, u0=0.0), n=4, dt=0.01)
    advance, u = jax.jit(stepper.advance), stepper.init(1)
    for t0, t1 in np.float32([[1e5, 1e5 + 1 / 64], [1e4, 1e4 + 0.002], [2020, 2020.0104]]):
        np.testing.assert_allclose(advance(u, t0, t1, key), t1 - t0, rtol=1e-4)
    np.testing.assert_allclose(advance(u, 1_700_000_000, 1_700_000_001, key), 1, rtol=1e-4)


@slow
def test_going_on_past_the_span_warns_if_the_step_does_not_suit_that(key):
    model = lte.CustomModel("u (1 + 30 u) (1 - u)", "u", HALF_LINE, noise=0.1)
    problem = lte.Problem(model, 1e-5, lte.Neumann(), length=40)
    stepper = lte.Stepper(problem, n=8)
    for advance in (stepper.advance, jax.jit(stepper.advance)):
        advance(stepper.init(2), 0, 1, key).block_until_ready()
        with pytest.warns(lte.ResolutionWarning, match="Give Stepper the last time"):
            advance(stepper.init(2), 0, 30, key).block_until_ready()
    assert lte.Stepper(problem, n=8, t1=30).dt < stepper.dt / 5


@slow
def test_shares_above_the_whole_and_another_precision_are_named(key):
    model = lte.Coupled.parse("dA = sqrt(A B) dW; dB = -sqrt(A B) dW", (0, 1))
    stepper = lte.Stepper(lte.Problem(model, 0.5, lte.Periodic(), length=4), n=4, t1=0.01)
    with pytest.raises(RuntimeError, match="more than the whole"):
        stepper.advance(1.2 * stepper.init(2), 0, 0.01, key)
    with enable_x64(True), pytest.raises(ValueError, match="made in float32"):
        stepper.advance(np.zeros((2, 2, 4)), 0, 0.01, key)


def test_a_users_scheme_is_told_what_its_step_must_return(key):
    class Diffuse(lte.Scheme):
        is_paired: bool = eqx.field(static=True)

        def step(self, system, key, u):
            return (system.diffuse(u), None) if self.is_paired else system.diffuse(u)

    right, wrong = (lte.Stepper(ring("0"), n=4, scheme=Diffuse(x)) for x in (True, False))
    np.testing.assert_allclose(right.advance(right.init(2), 0, 1, key), 1, rtol=1e-6)
    with pytest.raises(ValueError, match="the field and None"):
        wrong.advance(wrong.init(2), 0, 1, key)
