"""Float32 loses no slow drift, faint wave or mass, however small each step's increment is."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlte as lte

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
ULP = 2.0**-23  # of 1
LINE, HALF_LINE, UNIT = (-math.inf, math.inf), (0, math.inf), (0, 1)
STILL = lte.CustomModel("0", "sqrt(u)", HALF_LINE, 0)
WAVE = "1000 + sin(2 pi x)"


class TwoHalves(lte.Scheme):
    def step(self, system, key, u):
        u, tally = system.react(key, system.diffuse_half(u))
        return system.diffuse_half(u), tally


def final(problem, n, t1, key=KEY, samples=1, **options):
    us = lte.simulate(problem, n=n, t1=t1, samples=samples, key=key, **options).us
    return np.asarray(us, float)[:, -1]


def ring(model, u0):
    return lte.Problem(model, u0, lte.Periodic())


def height(u):
    return 2 * abs(np.fft.rfft(u)[1]) / len(u)


def test_a_slow_drift_on_a_fine_grid():
    problem = ring(lte.CustomModel("0.001u(2 - u)", "sqrt(u)", HALF_LINE, 0), 1)
    u = final(problem, 128, 2, scheme="matched")
    np.testing.assert_allclose(u, 2 / (1 + math.exp(-0.004)), atol=10 * ULP, rtol=0)
    assert np.ptp(u) == 0


def test_a_faint_wave_on_a_fine_grid():
    u = final(ring(STILL, WAVE), 512, 0.05, scheme="matched")
    assert np.ptp(u) / 2 == pytest.approx(math.exp(-0.2 * math.pi**2), rel=0.01)


@pytest.mark.parametrize("scheme", ["lte", "strang", "em", "sem", "exp", TwoHalves()], ids=str)
def test_every_scheme_keeps_a_drift_and_a_wave(scheme):
    problem = ring(lte.CustomModel("1", "1", LINE, 0), WAVE)
    u = final(problem, 256, 0.05, scheme=scheme, dt=0.1 / 256**2)[0, :256]
    assert u.mean() == pytest.approx(1000.05, abs=0.002)
    assert height(u) == pytest.approx(math.exp(-0.2 * math.pi**2), rel=0.01)


@pytest.mark.parametrize(("scheme", "ratio"), [("lte", 2.5), ("sem", 1.5)], ids=["bands", "dense"])
def test_long_heat_steps_keep_a_wave(scheme, ratio):
    problem = ring(STILL, "1000 + 0.1 sin(2 pi x)")
    u = final(problem, 256, 0.02, scheme=scheme, dt=ratio / 256**2)[0, :256]
    assert height(u) == pytest.approx(0.1 * math.exp(-0.08 * math.pi**2), rel=0.02)


@pytest.mark.parametrize(("scheme", "ratio"), [("matched", None), ("lte", 0.2)])
def test_mass_is_kept_for_a_hundred_thousand_steps(scheme, ratio):
    """A varying diffusivity makes the exact step a series."""
    u0, n = "1000 + exp(2 sin(2 pi x + 0.3))", 256
    problem = lte.Problem(STILL, u0, lte.Periodic(), diffusivity="exp(-4 sin(pi x)^2)")
    dt = ratio and ratio / n**2
    u = final(problem, n, 0.6 if dt is None else 1e5 * dt, scheme=scheme, dt=dt)[0, :n]
    assert u.mean() == pytest.approx(1000 + np.i0(2), abs=0.005)


# Each takes u from 0.75 to 0.7501 in a unit of time, by a tenth of an ulp in each step.
SLOW = {
    "Ornstein-Uhlenbeck": ("0.0004(1 - u)", "1", LINE, None),
    "geometric": ("0.0001u / 0.75", "u", HALF_LINE, None),
    "Cox-Ingersoll-Ross": ("0.0004(1 - u)", "sqrt(u)", HALF_LINE, None),
    "mutation": ("0.0004(1 - u)", "sqrt(u(1 - u))", UNIT, None),
    "rejection": ("0.0016u(1 - u) / 3", "u(1 - u)", UNIT, "exact"),
    "rejection from tables": ("0.0001 sqrt(2) sin(pi u)", "sin(pi u)", UNIT, "exact"),
    "fixed substeps": ("0.0016u(1 - u^2) / 5.25", "u(1 - u)", UNIT, "split"),
    "adaptive substeps": ("0.0001 exp(u - 0.75)", "1", LINE, "split"),
}


@pytest.mark.parametrize("name", SLOW)
def test_every_reaction_keeps_a_slow_drift(name):
    *equation, kind = SLOW[name]
    for noise in (0, 1e-6):
        problem = lte.Problem(lte.CustomModel(*equation, noise), 0.75, lte.Periodic(), 1000)
        u = final(problem, 4, 1, samples=8, scheme=lte.LTE(kind), dt=2.0**-14)
        assert u.mean() - 0.75 == pytest.approx(1e-4, rel=0.02)


@pytest.mark.parametrize(
    ("diffusion", "bounds"),
    [
        ("1", LINE),
        ("u", HALF_LINE),
        ("sqrt(u)", HALF_LINE),
        ("sqrt(u(1 - u))", UNIT),
        ("u(1 - u)", UNIT),
        ("sin(pi u)", UNIT),
    ],
)
def test_noise_below_an_ulp_moves_paths_and_not_their_mean(diffusion, bounds):
    model = lte.CustomModel("0", diffusion, bounds, 1e-7)
    moves = np.float64(lte.sample_sde(model, np.full(512, 0.75), 1, key=KEY, dt=0.001)) - 0.75
    assert 1e-8 < moves.std() < 10 * ULP
    assert abs(moves.mean()) < 4 * moves.std() / 512**0.5


@pytest.mark.parametrize("rate", [-2.0, 1.0])
def test_a_value_creeps_near_a_bound_and_the_bounds_stay(rate):
    model = lte.CustomModel("r u(1 - u)", "u(1 - u)", UNIT, 0, {"r": rate})
    x0 = np.float32([0, 1, 1 - 1e-6, 1e-20])
    u, x = np.float64(lte.sample_sde(model, x0, 1, key=KEY, dt=1e-5)), np.float64(x0)
    exact = x / (x + (1 - x) * math.exp(-rate))
    assert u[:2].tolist() == [0, 1]
    assert u[2] == pytest.approx(exact[2], abs=2 * ULP * max(1, math.exp(-rate)))
    assert u[3] == pytest.approx(exact[3], rel=1e-5, abs=0)


def test_zero_stays_zero_and_no_noise_needs_no_key():
    model = lte.CustomModel("0.001u(2 - u)", "sqrt(u)", HALF_LINE, 0)
    problem = lte.Problem(model, "x < 0.1", lte.Neumann())
    first, second = (
        final(problem, 128, 0.001, jax.random.key(seed), 3, scheme="matched", dt=0.001 / 44)
        for seed in (1, 2)
    )
    assert (first == second[0]).all()
    assert (first[:, :40] > 0).all()
    assert (first[:, 64:] == 0).all()


def test_a_loop_by_hand_that_tells_the_time():
    system = lte.discretize(ring(lte.CustomModel("0.001", "1", LINE, 0), 1), n=4, dt=1e-5)

    def step(number, u):
        return system.at(number * system.dt).react(KEY, u)[0]

    u = jax.jit(lambda u: jax.lax.fori_loop(0, 10_000, step, u))(jnp.ones(system.cells.shape))
    np.testing.assert_allclose(u, 1.0001, atol=10 * ULP, rtol=0)


def test_the_gradient_is_that_of_the_plain_sum():
    def end(rate):
        model = lte.CustomModel(lambda u: rate * u, "u", HALF_LINE, 0)
        return lte.sample_sde(model, 1.0, 1.0, key=KEY, dt=1e-4)

    value, slope = jax.jit(jax.value_and_grad(end))(1e-4)
    assert value == pytest.approx(1.0001, abs=10 * ULP)
    assert slope == pytest.approx(1, rel=1e-3)


def test_a_wave_of_some_hundred_ulps_across_a_power_of_two():
    problem = ring(lte.CustomModel("0", "1", LINE, 0), "1 + 0.0001 sin(2 pi x)")
    u = final(problem, 256, 0.05, scheme="lte", dt=0.1 / 256**2)[0, :256]
    assert u.mean() == pytest.approx(1, abs=20 * ULP)
    assert height(u) == pytest.approx(1e-4 * math.exp(-0.2 * math.pi**2), rel=0.1)
