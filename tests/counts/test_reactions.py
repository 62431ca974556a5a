"""Reactions in one place, against the master equation and closed forms."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxlte as lte
from tests.support.master_equation import fit_score, law, score_against
from tests.support.statistics import TOLERANCE, assert_within_error

KEY = jax.random.key(35)
SIR = "S + I -> 2 I : b S I / 24; I -> : I; b = 2"
SEIR = """
    N = S + E + I + R
    S + I -> E + I : b S I / N
    E -> I + C     : s E
    I -> R         : g I
"""
RATES = {"b": 0.4, "s": 0.25, "g": 0.2}


def counts(reactions, start, size=1, params=None, samples=20_000, **options):
    problem = lte.Problem(lte.Reactions(reactions, params), start, network=lte.Network.single(size))
    solution = lte.simulate(problem, samples=samples, key=KEY, **options)
    return np.asarray(solution.counts)[..., 0].T.squeeze(), solution


def sir_law():
    def jumps(state):
        s, i = state
        return (s * i / 12, (s - 1, i + 1)), (i, (s, i - 1))

    return law(jumps, (22, 2), 3)


def assert_mean(draws, truth, allowed=0.0):
    assert_within_error(draws.mean(-1), draws.std(-1) / draws.shape[-1] ** 0.5, truth, allowed)


@pytest.mark.parametrize("scheme", ["lte", "lte-split"])
def test_an_epidemic_has_the_master_equations_law(scheme, dtype):
    (s, i), solution = counts(SIR, {"S": 22, "I": 2}, t1=3, scheme=scheme)
    states, chances = sir_law()
    assert solution.settings["reaction"] == ("split" if "split" in scheme else "exact")
    assert fit_score(25 * s + i, states @ [25, 1], chances) < TOLERANCE
    assert fit_score(i, states[:, 1], chances) < TOLERANCE


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:dt = ")
def test_the_split_law_is_of_second_order():
    """By the master equation, 6 and 12 steps leave the mean of I 5.8% and 1.6% low."""
    states, chances = sir_law()
    for steps, bias in (6, -0.058), (12, -0.016):
        i = counts(SIR, [22, 2], t1=3, dt=3 / steps, scheme="lte-split", samples=10**6)[0][1]
        assert_mean(i / (chances @ states[:, 1]) - 1, bias, 0.001)
        assert fit_score(i, states[:, 1], chances) > TOLERANCE


@pytest.mark.parametrize("scheme", ["lte-exact", "lte-split"])
def test_pairs_in_a_cell_of_another_size(scheme):
    def jumps(state):
        (x,) = state
        return (0.1 * x * (x - 1) / 2.5, (x - 1,)), (2.5 * 0.4, (x + 2,))

    x, solution = counts("2 X -> X : 0.1 X (X - 1/size); -> 2 X : 0.4", 4, 2.5, t1=4, scheme=scheme)
    states, chances = law(jumps, (10,), 4, most=80)
    assert fit_score(x, states[:, 0], chances) < TOLERANCE
    np.testing.assert_allclose(np.ravel(solution.us), x / 2.5, rtol=1e-6)


def test_one_case_fades_out_or_takes_off():
    start = {"S": 999, "E": 0, "I": 1, "R": 0, "C": 0}
    (*_, c, r), _ = counts(SEIR, start, params=RATES, t1=1000, samples=4000)
    assert_mean(r > 100, 0.5, 0.003)
    assert (c == r - 1).all()


@pytest.mark.slow
def test_a_million_people_take_split_steps_with_a_bias_below_the_sampling_error():
    """With 10,000 cases at the start, the mean is that of the differential equation."""
    start, ts = {"S": 0.99, "E": 0, "I": 0.01, "R": 0, "C": 0}, [20, 50, 80]
    found, solution = counts(SEIR, start, 1e6, RATES, 2500, t1=80, ts=ts)

    def rates(t, u):
        infected = 0.4 * u[0] * u[2]
        return -infected, infected - 0.25 * u[1], 0.25 * u[1] - 0.2 * u[2]

    truth = integrate.solve_ivp(
        rates, (0, 80), [0.99, 0, 0.01], t_eval=ts, rtol=1e-10, atol=1e-12
    ).y
    assert_mean(found[[0, 2, 1]], 1e6 * truth, 5)
    assert solution.settings["reaction"] == "split" and solution.stats["steps"] < 3000
    assert (found[[0, 1, 2, 4]].sum(axis=0) == 10**6).all()


@pytest.mark.parametrize("scheme", ["lte-exact", "lte-split"])
def test_two_billion_are_kept_to_the_last_one(scheme):
    (a, b), _ = counts("A -> B : 1e-8 A", [2_000_000_001, 0], samples=4000, scheme=scheme)
    assert (a + b == 2_000_000_001).all() and score_against(b, stats.poisson(20)) < TOLERANCE


def test_a_start_that_is_not_whole_is_rounded_without_bias():
    (first, later), _ = counts("X -> : 0 X", 0.13, 10, ts=[0, 1])
    assert (first == later).all() and score_against(first - 1, stats.binom(1, 0.3)) < TOLERANCE


@pytest.mark.parametrize("scheme", ["lte-exact", "lte-split"])
def test_rates_may_follow_the_time(scheme):
    x, _ = counts("-> X : 30 (1 + sin(t)) (t < 7)", 0, t1=10, scheme=scheme)
    assert score_against(x, stats.poisson(30 * (8 - np.cos(7)))) < TOLERANCE


def test_sample_sde_draws_without_space():
    model, start = lte.Reactions("A <-> B : 2 A, B"), {"A": np.full((100, 100), 50), "B": 0}
    for dt in None, 0.02:
        a, b = lte.sample_sde(model, start, 0.4, key=KEY, dt=dt)
        assert a.shape == (100, 100) and (a + b == 50).all()
        assert score_against(b, stats.binom(50, 2 / 3 * -np.expm1(-1.2))) < TOLERANCE


def test_a_limit_that_leaps_would_overshoot_gets_the_exact_law():
    x, solution = counts("X -> 2 X : X (1 - X / 30000)", 20_000, t1=20, samples=160)
    assert solution.settings["reaction"] == "exact" and x.max() == 30_000


def test_a_step_that_is_far_too_long_is_warned_of_and_the_advice_helps():
    options = {"t1": 5, "samples": 1000, "scheme": "lte-split"}
    with pytest.warns(lte.ResolutionWarning, match="too long for these reactions") as caught:
        counts("X -> 2 X : X", 1e4, dt=1, **options)
    dt = float(str(caught[0].message).rpartition("=")[2].rstrip("."))
    assert_mean(counts("X -> 2 X : X", 1e4, dt=dt, **options)[0], 1e4 * np.exp(5))


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("scheme", ["lte-exact", "lte-split"])
@pytest.mark.parametrize(
    ("reactions", "start", "message"),
    [
        ("-> Y : 1; -> X : 2 - Y", 0, "'-> X : 2 - Y'.*negative"),
        ("2 X -> : X^2", 3, r"'2 X -> : X\^2'.*lacking"),
        ("-> 100000000 X : 60", 0, "more than 2,147,483,647"),
        ("-> 1000000 X : 100", 2.1e9, "more than 2,147,483,647"),
    ],
)
def test_faults_of_a_run(reactions, start, message, scheme):
    with pytest.raises(RuntimeError, match=message):
        counts(reactions, start, t1=9, samples=16, scheme=scheme)


@pytest.mark.parametrize(
    ("reactions", "message"),
    [
        ("S -> I : 0.3", "'S -> I : 0.3' is positive when there is no S"),
        ("S -> I", "has no rate"),
        ("S -> 0.5 I : S", "whole numbers"),
        ("S <-> I : S", "two rates"),
        ("S -> I : k S", "unknown name 'k'"),
        ("S -> I : S; S = 2", "both a species and a parameter"),
        ("k = 2", "no reaction"),
    ],
)
def test_refusals(reactions, message):
    with pytest.raises(ValueError, match=message):
        lte.Reactions(reactions)


def test_zero_over_zero_in_an_empty_cell_is_no_fault():
    (f, m), _ = counts("-> F : F M / (F + M); F -> : 9 F; M -> : 9 M", 1, t1=9, samples=64)
    assert not f.any() and not m.any()


def test_reactions_as_people_write_them():
    model = lte.Reactions(
        "\ufeffbirth: x → 2x : k x  # a comment\r\n2*x --> ∅ : x (x - 1)\n0 => y : 1", {"k": 3}
    )
    assert model.species == ("x", "y")
    np.testing.assert_allclose(model.drift(np.array([3.0, 0])), [9 - 12, 1])
