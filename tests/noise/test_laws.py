"""The classical noise laws against SciPy and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy import optimize, special, stats

import jaxlte as lte
from jaxlte._check.scores import polynomial_score
from jaxlte._core.tracing import enable_x64
from jaxlte._noise import wright_fisher
from jaxlte._random import lineages
from tests.support import kolmogorov
from tests.support.statistics import DRAWS, TOLERANCE, assert_within_error, draw, moment_score

pytestmark = pytest.mark.gpu

HALF_LINE, LINE = (0, np.inf), (-np.inf, np.inf)
FELLER = lte.CustomModel("0", "sqrt(u)", HALF_LINE)
NEUTRAL = lte.CustomModel("0", "sqrt(u(1-u))", (0, 1))


def affine(diffusion, bounds, a, b, noise=1.0):
    return lte.CustomModel("a + b u", diffusion, bounds, noise, {"a": a, "b": b})


def assert_law(draws, law):
    """In the bulk, and in both tails."""
    assert stats.kstest(draws, law.cdf).pvalue > 1e-4
    for count in ((draws < law.ppf(1e-4)).sum(), (draws > law.isf(1e-4)).sum()):
        assert stats.binomtest(count, len(draws), 1e-4).pvalue > 1e-5


def assert_share(events, probability):
    assert stats.binomtest(int(events.sum()), events.size, probability).pvalue > 1e-5


@pytest.mark.parametrize("t", [1e-4, 1, 500])
def test_ornstein_uhlenbeck(t, key):
    law = stats.norm(0.5 + 2.5 * np.exp(-2 * t), 0.7 * np.sqrt(-np.expm1(-4 * t) / 4))
    assert_law(draw(affine("1", LINE, 1, -2, 0.7), 3.0, t, key), law)


@pytest.mark.parametrize("t", [1e-3, 4])
def test_reflected_geometric_brownian_motion(t, dtype, key):
    draws = draw(affine("2(3 - u)", (-np.inf, 3), -1.5, 0.5, 0.4), 1.0, t, key)
    assert_law(3 - draws, stats.lognorm(0.8 * t**0.5, scale=2 * np.exp((0.5 - 0.32) * t)))


@pytest.mark.parametrize("mean", [0.01, 1, 8, 300])
def test_feller_with_its_atom(mean, dtype, key):
    draws = draw(FELLER, mean / 4, 0.5, key)
    assert_share(draws == 0, np.exp(-mean))
    k = np.arange(1, 500)
    weights = stats.poisson.pmf(k, mean) / -np.expm1(-mean)
    alive = draws[draws > 0][:20_000]
    assert (
        stats.kstest(alive, lambda x: special.gammainc(k, 4 * x[:, None]) @ weights).pvalue > 1e-4
    )


@pytest.mark.parametrize(
    ("a", "b", "t"), [(0.1, -1, 1), (2, 0.5, 1e-4), (3, -2, 400), (1e4, -1, 0.1)]
)
def test_cox_ingersoll_ross(a, b, t, dtype, key):
    c = 2 * b / np.expm1(b * t)
    law = stats.ncx2(4 * a, max(2 * c * 0.6 * np.exp(b * t), 1e-200), scale=1 / (2 * c))
    assert_law(draw(affine("sqrt(u)", HALF_LINE, a, b), 0.6, t, key), law)


@pytest.mark.parametrize("model", [FELLER, NEUTRAL], ids=["Feller", "Wright-Fisher"])
def test_very_weak_noise_and_very_small_values(model, key):
    change = draw(model, 0.25, 1e-9, key) - 0.25
    scaled = change / np.sqrt(1e-9) / float(model.diffusion(0.25))
    assert_within_error([scaled.mean(), scaled.var()], np.sqrt([1, 2]) / DRAWS**0.5, [0, 1])
    assert not draw(model, 1e-13, 0.01, key, repeats=4).any()
    # One founder in 2e-25 is an ordinary event at this scale.
    assert_share(draw(model, 1e-25, 2e-25, key) == 0, np.exp(-1))


@pytest.mark.parametrize(
    ("tau", "theta", "m", "truth"),
    [
        (1 / 64, 0, 128, 0.061010594263419794),
        (1 / 64, 0, 102, 1.336831110031593e-05),
        (1 / 64, 0.7, 128, 0.061039766467145366),
        (1 / 2, 0, 4, 0.334008148440616),
    ],
)
def test_the_lineages_against_the_series_at_400_digits(tau, theta, m, truth):
    for bits, tolerance in ((32, 1e-5), (64, 1e-10)):
        with enable_x64(bits == 64):
            table = wright_fisher._neutral(np.sqrt([tau]))[:, 0]
        start, *series = lineages.series(tau, theta, bits) if theta else table
        shares = [
            optimize.brentq(
                lambda s, k=k, c=series: chebyshev.chebval(2 * s - 1, c) - k, 0, 1, xtol=1e-16
            )
            for k in (m - 1, m)
        ]
        z = start + (lineages.reach(bits) - start) * np.array(shares)
        assert np.diff(special.ndtr(z))[0] == pytest.approx(truth, rel=tolerance)


def wright_fisher_score(draws, x, t, up=0.0, down=0.0):
    return polynomial_score(draws, x, t, (up, -up - down), (0, 1, -1))


@pytest.mark.parametrize(("x", "t"), [(0.3, 1e-4), (0.99, 0.01), (0.4, 0.3), (0.7, 2), (0.2, 1e3)])
def test_neutral_wright_fisher(x, t, dtype, key):
    assert wright_fisher_score(draw(NEUTRAL, x, t, key), x, t) < TOLERANCE


def test_one_lineage_too_many_fails(monkeypatch, key):
    series = wright_fisher._neutral
    monkeypatch.setattr(wright_fisher, "_neutral", lambda roots: series(roots) + np.eye(19, 1, -1))
    assert wright_fisher_score(draw(NEUTRAL, 0.4, 0.3, key), 0.4, 0.3) > 3 * TOLERANCE


def test_fixation_and_loss_on_a_shifted_interval(key):
    def fixed(x, t):
        """Kimura's series."""
        i = np.arange(1, 60)
        terms = (2 * i + 1) * (-1.0) ** i * special.eval_jacobi(i - 1, 1, 1, 1 - 2 * x) / i
        return x + x * (1 - x) * terms @ np.exp(-i * (i + 1) * t / 2)

    draws = draw(lte.CustomModel("0", "sqrt((u + 2)(3 - u))", (-2, 3)), 1.5, 0.4, key)
    assert_share(draws == 3, fixed(0.7, 0.4))
    assert_share(draws == -2, fixed(0.3, 0.4))


@pytest.mark.parametrize(
    ("up", "down", "t"), [(0.2, 0.05, 0.5), (0, 0.6, 2), (300, 900, 1e-3), (1.5, 0.8, 300)]
)
def test_wright_fisher_with_mutation(up, down, t, key):
    draws = draw(affine("sqrt(u(1-u))", (0, 1), up, -up - down), 0.8, t, key)
    assert wright_fisher_score(draws, 0.8, t, up, down) < TOLERANCE
    assert (draws == 0).any() == (up == 0)
    if t > 100:
        assert_law(draws, stats.beta(2 * up, 2 * down))


def test_a_traced_wright_fisher_noise_has_the_same_paths(key):
    def sample(t):
        return lte.sample_sde(NEUTRAL, jnp.full(4096, 0.4), t, key=key)

    times = [1e-4, 0.02, 0.3, 3.0]
    traced = jax.jit(jax.vmap(sample))(jnp.array(times))
    # Rounding may move the count of lineages by one in a few lanes.
    assert (np.abs(traced - np.array([sample(t) for t in times])) > 1e-4).mean() < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diffusion", "g", "bounds", "box"),
    [
        ("u/(1 + u)", lambda u: u / (1 + u), HALF_LINE, (0, 9)),
        ("2 + tanh(u)", lambda u: 2 + np.tanh(u), LINE, (-12, 18)),
    ],
)
def test_other_noise_on_an_infinite_interval(diffusion, g, bounds, box, key):
    """The solver's box is far wider than any path goes, and g is damped at its ends."""
    draws = draw(lte.CustomModel("0", diffusion, bounds), 0.8, 0.6, key)
    s = lambda u: (2 * u - sum(box)) / (box[1] - box[0])  # noqa: E731
    damped = lambda u: g(u) * (1 - np.where(u > 0.8, s(u), s(u) * (box[0] < 0)) ** 40)  # noqa: E731
    truth = kolmogorov.moments(np.zeros_like, damped, box, 1.0, 0.8, 0.6)
    assert moment_score(draws, box, truth) < TOLERANCE


def ring(model, u0, length):
    return lte.Problem(model, u0, lte.Periodic(), length)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "fn", "sign"),
    [(lte.CustomModel("0", "u", HALF_LINE), jnp.square, -1), (NEUTRAL, lambda u: u * (1 - u), 1)],
    ids=["linear", "Wright-Fisher"],
)
def test_second_moments_of_a_field_on_the_line(model, fn, sign, key):
    run = functools.partial(
        lte.expectation, ring(model, 0.5, 6.0), lambda u: fn(u).mean(), n=48, t1=0.375, key=key
    )
    matched = run(scheme="matched", samples=20_000)
    truth = 0.25 * special.erfcx(sign * np.sqrt(0.375 / 8))
    assert_within_error(matched.mean, matched.stderr, truth)
    assert matched.stderr < 0.006 * truth


@pytest.mark.parametrize("scheme", ["lte", "matched"])
def test_the_total_mass_dies_out_as_fellers_process_does(scheme, key):
    problem = lte.Problem(FELLER, "0.6x", lte.Neumann())
    solution = lte.simulate(problem, n=8, t1=0.75, samples=20_000, scheme=scheme, key=key)
    assert solution.settings["noise_law"] == "square-root"
    assert_share(~np.asarray(solution.us[:, 0]).any(axis=1), np.exp(-2 * 0.3 / 0.75))


@pytest.mark.slow
@pytest.mark.parametrize("model", [FELLER, NEUTRAL], ids=["square-root", "Wright-Fisher"])
def test_derivatives_are_refused_by_name(model, request, key):
    name = request.node.callspec.id
    with pytest.raises(ValueError, match=f"{name} noise has no unbiased derivative"):
        lte.gradient(ring(model, 0.5, 1), jnp.mean, wrt="u0", n=2, samples=4, key=key)
