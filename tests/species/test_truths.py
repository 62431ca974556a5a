"""Several species against closed forms, SciPy and the Kolmogorov solver."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, optimize

import jaxlte as lte
from tests.support import kolmogorov
from tests.support.second_moments import second_moment, two_noises
from tests.support.statistics import TOLERANCE, assert_within_error, moment_score

HALF, LINE, PATHS = (0, math.inf), (-math.inf, math.inf), 100_000
ALLELES = """
    dp = -sqrt(p q) dW1 - sqrt(p r) dW2
    dq = sqrt(p q) dW1 - sqrt(q r) dW3
    dr = sqrt(p r) dW2 + sqrt(q r) dW3
"""


def drawn(model, start, t, dt, key, paths=PATHS):
    x0 = np.repeat(np.array(start, float)[:, None], paths, axis=1)
    return np.asarray(lte.sample_sde(model, x0, t, key=key, dt=dt), float)


def assert_mean(values, truth, rounding=0.0):
    stderr = values.std(axis=-1) / values.shape[-1] ** 0.5
    assert_within_error(values.mean(axis=-1), stderr, truth, rounding)


def test_neutral_alleles_lose_their_diversity_at_the_known_rates(key):
    model = lte.Coupled.parse(ALLELES, (0, 1))
    p = drawn(model, [0.5, 0.3, 0.2], 0.5, 0.05, key)
    assert_mean(p, [0.5, 0.3, 0.2])
    assert_mean(p[0] * p[1], 0.15 * math.exp(-0.5))
    assert_mean(p.prod(axis=0), 0.03 * math.exp(-1.5))
    assert p.min() == 0 and p.max() == 1 and abs(p.sum(axis=0) - 1).max() < 1e-6
    assert not drawn(model, [0.5, 0, 0.5], 0.5, 0.05, key)[1].any()


@pytest.mark.parametrize("size", [1, 1e-22, 1e19])
def test_sis_as_two_compartments_is_the_scalar_model(size, key):
    def score(noise):
        model = lte.Coupled(
            {"S": "-S (I/N)", "I": "S (I/N)"},
            [{"S": "-s S (I/N)", "I": "s S (I/N)"}],
            HALF,
            {"N": size, "s": noise},
        )
        s, i = drawn(model, [0.8 * size, 0.2 * size], 1, 0.02, key) / size
        assert abs(s + i - 1).max() < 2e-6 and min(s.min(), i.min()) > 0
        return moment_score(i, (0, 1), truth)

    truth = kolmogorov.moments(lambda u: u * (1 - u), lambda u: u * (1 - u), (0, 1), 1.5, 0.2, 1)
    assert score(1.5) < TOLERANCE < score(1.57)


def test_births_and_counted_deaths_have_the_sbml_suites_moments(key):
    model = lte.Coupled.parse(
        """dX = (birth - death) X dt + sqrt(birth X) dW1 - sqrt(death X) dW2
        dD = death X dt + sqrt(death X) dW2""",
        {"X": HALF, "D": LINE},
        {"birth": 0.1, "death": 0.11},
    )
    x, means = drawn(model, [100, 0], 50, 1, key), np.array([60.65307, 432.8163])
    assert_mean(x, means)
    assert_mean((x - means[:, None]) ** 2, np.square([22.38677, 68.93673]))


def test_one_weather_moves_all_by_the_same_normal(key):
    bounds = {"u": HALF, "v": (-math.inf, 2), "w": LINE, "c": HALF}
    model = lte.Coupled.parse("du = c u dW; dv = (2 - v) dW; dw = 3 dW; dc = 0 dt", bounds)
    u, v, w, _ = drawn(model, [1, 1, 0, 0.5], 1, 0.25, key)
    np.testing.assert_allclose(u, np.exp(w / 6 - 1 / 8), rtol=1e-5)
    np.testing.assert_allclose(2 - v, np.exp(-w / 3 - 1 / 2), rtol=1e-4, atol=1e-6)
    assert_mean(w**2, 9)


@pytest.mark.slow
def test_each_lane_draws_with_its_own_strength(key):
    """The species v stays, and sets the strength of three laws."""
    model = lte.Coupled.parse(
        """du = v sin(pi u) dW1; dv = 0 dt; dm = sqrt(v m) dW2
        dp = -2 sqrt(v p q/(p/2 + q)) dW3; dq = sqrt(v p q/(p/2 + q)) dW3""",
        {"u": (0, 1), "v": HALF, "m": HALF, "p": HALF, "q": HALF},
    )
    strengths = np.tile([0.2, 0.7], PATHS // 2)
    start = {"u": 0.3, "v": strengths, "m": 0.2, "p": 2, "q": 3}
    x = np.asarray(lte.sample_sde(model, start, 1, key=key, dt=1 / 16), float)
    for k, v in enumerate(strengths[:2]):
        u, _, m, p, q = x[:, k::2]
        truth = kolmogorov.moments(lambda u: 0 * u, lambda u: np.sin(np.pi * u), (0, 1), v, 0.3, 1)
        assert moment_score(u, (0, 1), truth) < TOLERANCE
        assert_mean(1.0 * (m == 0), math.exp(-0.4 / v))
        assert_mean(p * q, 6 * math.exp(-2 * v / 4))
        assert abs(p / 2 + q - 4).max() < 1e-5


def test_every_one_of_many_species_has_a_noise_of_its_own(key):
    sizes = np.linspace(0.2, 0.6, 12)
    model = lte.Coupled(
        lambda u, p: 0 * u, ["s u", lambda u, p: u / 10], HALF, {"s": sizes}, species=12
    )
    logs = np.log(drawn(model, np.ones(12), 1, 0.5, key))
    logs += (sizes**2 + 0.01)[:, None] / 2
    assert_mean(logs[:, None] * logs[None], np.diag(sizes**2) + 0.01)


def test_the_order_of_the_noises_alternates(key):
    """E u² is linear in (E u, E u²) under each law, so each order has its own exact value."""
    model, root, linear = lte.Coupled.parse("du = sqrt(u) dW1 + u dW2", HALF), 0, 1

    def value(*order):
        square = 0.1**2
        for law in order:
            square = square + 0.1 * 0.25 if law == root else square * math.exp(0.25)
        return square

    squares = drawn(model, [0.1], 0.5, 0.25, key, 4 * PATHS)[0] ** 2
    assert_mean(squares, value(root, linear, linear, root))
    with pytest.raises(AssertionError):
        assert_mean(squares, value(root, linear, root, linear))


def test_stiff_rates_stay_accurate(dtype, key):
    """Robertson's reactions, whose rates span nine decades."""
    drift = {"a": "-0.04 a + 1e4 b c", "b": "0.04 a - 1e4 b c - 3e7 b^2", "c": "3e7 b^2"}

    def rates(_, u):
        a, b, c = u
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]

    truth = integrate.solve_ivp(rates, (0, 4), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-14).y[:, -1]
    u = lte.sample_sde(lte.Coupled(drift, None, HALF), [1, 0, 0], 4, key=key, dt=4)
    np.testing.assert_allclose(u, truth, rtol=2e-4)
    assert u.dtype == dtype and abs(u.sum() - 1) < 2e-6


SEIR = lte.Coupled.parse(
    """N = S + E + I + R
    dS = -b S I/N dt; dE = (b S I/N - E) dt; dI = (E - g I) dt; dR = g I dt""",
    HALF,
    {"b": 3, "g": 0.5},
)


@given(
    st.lists(st.sampled_from([0, 1e-12, 1e-3, 0.4, 1]), min_size=4, max_size=4),
    st.sampled_from([1e-6, 1, 1e7]),
    st.sampled_from([0.5, 20]),
)
def test_the_flow_is_accurate_and_keeps_sums_and_zeros(shares, unit, t):
    def rates(_, u):
        infection = 3 * u[0] * u[2] / (u.sum() or 1)
        return [-infection, infection - u[1], u[1] - 0.5 * u[2], 0.5 * u[2]]

    truth = integrate.solve_ivp(rates, (0, t), shares, "DOP853", rtol=1e-10, atol=1e-24).y[:, -1]
    start = unit * np.array(shares)
    u = np.asarray(lte.sample_sde(SEIR, start, t, key=jax.random.key(0), dt=t), float) / unit
    np.testing.assert_allclose(u, truth, rtol=1e-2, atol=1e-6 * sum(shares[1:3]))
    assert u.min() >= 0 and u.sum() == pytest.approx(sum(shares), rel=1e-5)
    assert any(shares[1:3]) or not u[1:3].any()


def test_an_epidemic_front_has_its_speed_and_spares_the_known_share(key):
    model = lte.Coupled({"S": "-2 S I", "I": "2 S I - I"}, None, HALF)
    problem = lte.Problem(model, {"S": 1, "I": "0.1(x < 1)"}, lte.Neumann(), 200, [0, 1])
    sol = lte.simulate(problem, n=800, t1=80, ts=[40, 80], samples=1, key=key)
    left = np.asarray(sol["S"][0], float)
    places = [np.interp(0.6, own[100:], sol.xs[100:]) for own in left]
    # A pulled front falls behind by 3/2 log t.
    assert (places[1] - places[0] + 1.5 * math.log(2)) / 40 == pytest.approx(2, rel=0.005)
    assert optimize.brentq(lambda s: math.log(s) + 2 * (1 - s), 0.01, 0.9) == pytest.approx(
        0.203188, abs=1e-6
    )
    assert left[1, 320] == pytest.approx(0.203188, abs=3e-4)


BRUSSELATOR = lte.Coupled({"u": "2 - 4 u + u^2 v", "v": "3 u - u^2 v"}, None, HALF)


def test_the_brusselators_pattern_begins_at_the_known_diffusivity_and_wavelength(key):
    def growth(spread, length=7.3436):
        start = {"u": f"2 + 0.01 cos(2 pi x/{length})", "v": 1.5}
        problem = lte.Problem(BRUSSELATOR, start, lte.Periodic(), length, [1, spread])
        options = {"n": 48, "t1": 20, "dt": 0.01, "ts": [10, 20], "samples": 1, "scheme": "strang"}
        waves = abs(np.fft.rfft(lte.simulate(problem, key=key, **options)["u"][0])[:, 1])
        return math.log(waves[1] / waves[0]) / 10

    below, above = growth(7.4), growth(7.5)
    assert below < 0 < above
    assert 7.4 - 0.1 * below / (above - below) == pytest.approx(7.4641, abs=0.01)
    rates = [growth(7.4641, 7.3436 * k) for k in (0.97, 1, 1.03)]
    assert np.roots(np.polyder(np.polyfit((0.97, 1, 1.03), rates, 2))) == pytest.approx(1, abs=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("is_correlated", [False, True])
def test_a_linear_system_solves_a_lyapunov_equation_for_each_mode(is_correlated, key):
    slopes, noises = np.array([[-1, -2], [1.5, -0.5]]), np.array([[1, 0], [0.5, 0.7]])
    model = lte.Coupled.parse(
        "du = (-u - 2 v) dt + dW1; dv = (1.5 u - v/2) dt + dW1/2 + 0.7 dW2", LINE
    )
    correlation = {"W1": "exp(-r^2/2)"} if is_correlated else None
    problem = lte.Problem(model, 0, lte.Periodic(), 8, [1, 0.2], correlation=correlation)

    def products(u):
        return (u[:, None] * u[None]).mean(axis=-1)

    found = lte.expectation(
        problem, products, n=8, t1=8, dt=0.05, samples=8000, scheme="strang", key=key
    )
    spectrum = np.fft.fft(np.exp(-(np.minimum(range(8), range(8, 0, -1)) ** 2) / 2)).real
    truth = np.zeros((2, 2))
    for k in range(8):
        pull = slopes - 4 * math.sin(math.pi * k / 8) ** 2 * np.diag([1, 0.2])
        power = np.diag([spectrum[k] if is_correlated else 1, 1])
        truth += linalg.solve_continuous_lyapunov(pull, -noises @ power @ noises.T) / 8
    assert_within_error(found.mean[0], found.stderr[0], truth)
    assert found.stderr.max() < 0.01 * truth.max()


@pytest.mark.slow
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_a_correlated_transfer_has_the_scalar_models_law(calculus, key):
    pair = lte.Coupled.parse("dS = -S I dW; dI = S I dW", (0, 1))
    options = {"n": 2, "t1": 1, "dt": 0.05, "samples": 40_000, "key": key}

    def moments(model, u0, share):
        problem = lte.Problem(model, u0, lte.Periodic(), 20, correlation="1", calculus=calculus)
        return lte.expectation(
            problem, lambda u: jnp.stack([share(u)[0], share(u).prod()]), **options
        )

    ours = moments(pair, {"S": "0.8 - x/20", "I": "0.2 + x/20"}, lambda u: u[1])
    theirs = moments(lte.CustomModel("0", "u(1 - u)", (0, 1)), "0.2 + x/20", lambda u: u)
    assert_within_error(ours.mean, np.hypot(ours.stderr, theirs.stderr), theirs.mean)


@pytest.mark.usefixtures("unoptimised")
def test_alternating_noises_keep_the_second_order():
    def shrinkage(alternates):
        coarse, fine = (
            second_moment("matched", n, (1, 1), two_noises(alternates)) for n in (8, 16)
        )
        return (coarse - 1.2996059640) / (fine - 1.2996059640)

    assert shrinkage(True) == pytest.approx(4, abs=0.3) and shrinkage(False) < 2.6
