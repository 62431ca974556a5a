"""Events for every kind of model, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlte as lte
from tests.support.master_equation import fit_score, law, score_against
from tests.support.statistics import TOLERANCE, assert_within_error

KEY, HALF, ONE = jax.random.key(37), (0, math.inf), lte.Network.single()


def growth(*events, noise=0, **space):
    model = lte.CustomModel("0.1 u", "u", HALF, noise, {"share": 0.25})
    return lte.Problem(model, 1, events=events, **space or {"network": ONE})


def us(problem, samples=1, **options):
    return np.asarray(lte.simulate(problem, samples=samples, key=KEY, **options).us).squeeze()


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("scheme", ["lte", "strang", "matched2", "em"])
def test_a_cull_happens_at_its_times_and_a_saved_time_shows_it(scheme):
    problem = growth(lte.Event("share u", at=[0, 3.7, 10]), boundary=lte.Neumann(), length=8)
    found = us(problem, n=4, t1=10, ts=[0, 3.6, 3.7, 10], scheme=scheme)[:, 2]
    truth = np.exp(0.1 * np.array([0, 3.6, 3.7, 10])) / [4, 4, 16, 64]
    np.testing.assert_allclose(found, truth, rtol=0.03 if scheme == "em" else 1e-4)


@pytest.mark.parametrize(("at", "most"), [(100, 200), (10 * math.pi, 2000)])
def test_a_release_is_met_in_few_steps(at, most):
    model = lte.CustomModel("-0.02 u", "u", HALF, 0)
    problem = lte.Problem(model, 0, network=ONE, events=[lte.Event("u + 5", at=at)])
    solution = lte.simulate(problem, t1=200, samples=1, key=KEY)
    assert solution.us.item() == pytest.approx(5 * math.exp(-0.02 * (200 - at)), rel=1e-4)
    assert solution.stats["steps"] <= most


def test_a_condition_fires_at_each_node_each_time_that_it_turns_true():
    model = lte.Coupled.parse("dA/dt = 0.5 A; dN/dt = 0", HALF)
    event, still = (
        lte.Event({"A": "A / 4", "N": "N + 1"}, when="A > 8"),
        lte.Network(np.zeros((3, 3))),
    )
    a, n = us(lte.Problem(model, {"A": [0.1, 1, 10], "N": 0}, network=still, events=[event]), t1=8)
    np.testing.assert_array_equal(n, [0, 2, 4])
    np.testing.assert_allclose(a, np.array([0.1, 1, 10]) * math.exp(4) / 4**n, rtol=1e-4)


def test_a_switch_is_thrown_soon_enough():
    model = lte.Coupled.parse("dA/dt = (1 - 2 closed) A; dclosed/dt = 0", HALF)
    problem = lte.Problem(
        model, [1, 0], network=ONE, events=[lte.Event({"closed": 1}, when="A > 50")]
    )
    assert us(problem, t1=6)[0] == pytest.approx(2500 * math.exp(-6), rel=0.03)


def test_a_function_gets_each_paths_field_and_its_own_key():
    event = lte.Event(lambda u, key: u[::-1] * jax.random.uniform(key), at=[1, 2])
    problem = growth(event, network=lte.Network(np.zeros((2, 2))))
    found = us(problem, 4000, t1=2)[:, 0] / math.exp(0.2)
    assert stats.kstest(-np.log(found), stats.gamma(2).cdf).pvalue > 1e-5


def test_a_transfer_moves_a_share_of_an_amount_and_a_binomial_of_a_count():
    events = [lte.Event("S -> R : 0.6", at=[1, 2])]
    smooth = lte.Coupled.parse("dS/dt = 0; dR/dt = 0", HALF)
    np.testing.assert_allclose(
        us(lte.Problem(smooth, [50, 0], network=ONE, events=events), t1=2), [8, 42], 1e-5
    )
    whole = lte.Problem(lte.Reactions("S -> R : 0 S"), [50, 0], network=ONE, events=events)
    s, r = us(whole, 20_000, t1=2).T
    assert (s + r == 50).all() and score_against(s, stats.binom(50, 0.16)) < TOLERANCE


@pytest.mark.parametrize("scheme", ["lte", pytest.param("lte-split", marks=pytest.mark.slow)])
def test_a_lockdown_has_the_master_equations_law(scheme):
    """Under the exact law one step does, as the condition is met at the very reaction."""

    def jumps(state):
        s, i, closed = state
        yield s * i / 10 * (1 - 0.8 * closed), (s - 1, i + 1, int(closed or i + 1 > 5))
        yield i, (s, i - 1, closed)

    model = lte.Reactions(
        "S + I -> 2 I : 0.1 S I (1 - 0.8 closed); I -> : I", species=["S", "I", "closed"]
    )
    problem = lte.Problem(
        model, [30, 2, 0], network=ONE, events=[lte.Event({"closed": 1}, when="I > 5")]
    )
    solution = lte.simulate(problem, t1=3, samples=20_000, scheme=scheme, key=KEY)
    states, chances = law(jumps, (30, 2, 0), 3)
    assert fit_score(solution.counts[:, 0, 0], states[:, 0], chances) < TOLERANCE
    assert scheme != "lte" or solution.stats["steps"] == 1


def test_individuals_that_arrive_set_off_an_event_and_one_event_another():
    events = [
        lte.Event({"told": "told + 1"}, when="seen > 0"),
        lte.Event({"X": 0, "seen": 1}, when="(X > 0) & (q > 0)"),
    ]
    model = lte.Reactions("X -> : 0 X", {"q": [0, 1]}, species=["X", "seen", "told"])
    spreads, network = {"X": 1, "seen": 0, "told": 0}, lte.Network([[0, 1], [0, 0]])
    start = {"X": [1, 0], "seen": 0, "told": 0}
    x, seen, told = us(
        lte.Problem(model, start, diffusivity=spreads, network=network, events=events), 4000
    )[..., 1].T
    assert not x.any() and (seen == told).all()
    assert_within_error(seen.mean(), seen.std() / 4000**0.5, 1 - math.exp(-1))


@pytest.mark.usefixtures("unoptimised")
def test_events_survive_saving_extending_and_stepping(tmp_path):
    problem = growth(
        lte.Event({"u": "u / 2"}, at=[1, 2, 3]), lte.Event("u + 100 (t > 9)", when="u > 0.01")
    )
    truth = math.exp(0.4) / 8
    lte.simulate(problem, t1=2, samples=1, key=KEY).save(tmp_path / "a.nc")
    loaded = lte.load(tmp_path / "a.nc")
    assert lte.repeat(loaded).us.item() == loaded.us.item()
    assert lte.extend(loaded, t1=4, key=KEY).us.item() == pytest.approx(truth, rel=1e-4)
    stepper = lte.Stepper(problem, t1=4)
    u = stepper.init(1)
    for t in range(4):
        u = jax.jit(stepper.advance)(u, t, t + 1, KEY)
    assert u.item() == pytest.approx(truth, rel=1e-4)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    "change", [lambda share: f"{share} u", lambda share: lambda u, key: share * u]
)
def test_a_checkpoint_of_other_events_is_refused(change, tmp_path):
    def run(share):
        return us(growth(lte.Event(change(share), at=0.5), noise=1), 4, checkpoint=tmp_path)

    np.testing.assert_array_equal(run(0.5), run(0.5))
    with pytest.raises(ValueError, match="event"):
        run(0.6)


@pytest.mark.slow
def test_solve_keeps_its_bound():
    event = lte.Event("u (1 - 0.9 sin(pi x / 8)^2) + 1", at=0.37)
    problem = growth(event, noise=0.3, boundary=lte.Neumann(), length=8)
    answer = lte.solve(problem, lambda u, grid: grid.mean(u), tolerance=0.01, key=KEY)
    assert abs(answer.mean[0] - 0.55 * math.exp(0.1) - math.exp(0.063)) <= answer.error[0] <= 0.01


@pytest.mark.usefixtures("unoptimised")
def test_a_timed_event_has_derivatives_and_a_condition_has_none():
    options = {"wrt": "share", "samples": 4, "key": KEY}
    found = lte.gradient(growth(lte.Event("share u", at=0.5)), jnp.sum, **options)
    assert np.ravel(found.gradient["share"]) == pytest.approx(math.exp(0.1), rel=1e-4)
    with pytest.raises(ValueError, match="`when`"):
        lte.gradient(growth(lte.Event("share u", when="u > 1.05")), jnp.sum, **options)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([lte.Event("2 u", at=0.2), lte.Event("u - 5", at=0.5)], "'u - 5' at t = 0.5.*bounds"),
        ([lte.Event("u -> : 1.5", when="u > 1.05")], "when u > 1.05.*chance"),
        ([lte.Event(0, when="u > 1.05"), lte.Event(2, when="u < 0.5")], "one another"),
    ],
)
def test_faults_of_a_run(events, message):
    with pytest.raises(RuntimeError, match=message):
        us(growth(*events))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lte.Event("0"), "either at"),
        (lambda: lte.Event("0", at=-1), "from 0 on"),
        (lambda: lte.Event("0", when="u"), "comparison"),
        (lambda: lte.Event("0", when="t == 1"), "pass over"),
        (lambda: lte.Event("0", when="u == 1000"), "pass over"),
        (lambda: growth(lte.Event({"share": 0}, at=1)), "a switch"),
        (lambda: us(growth(lte.Event("0", at=[1, 1.001])), t1=1000), "too close"),
        (lambda: lte.Event(np.ones(3), at=1), "params"),
        (lambda: growth(lte.Event({"v": 0}, at=1)), "the species are u"),
        (lambda: growth(lte.Event("2 u -> : 0.5", at=1)), "one individual"),
        (lambda: us(growth(lte.Event("x", at=1))), "no such axis"),
        (lambda: us(growth(lte.Event(lambda u: u, at=1))), r"\(u, key\)"),
        (lambda: lte.discretize(growth(lte.Event("0", at=1)), dt=1), "Stepper"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def tally(change="u + 1", **when):
    model = lte.CustomModel("0", "u", HALF, 0)
    return lte.Problem(model, 0, network=ONE, events=[lte.Event(change, **when)])


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("when", "options", "count"),
    [
        ({"when": "mod(floor(10 t), 2) == 1"}, {"t1": 19.95, "dt": 0.01}, 100),
        ({"when": "mod(floor(10 t), 2) == 1"}, {"t1": 19.95}, 100),
        ({"when": "50 <= t < 50.5"}, {"t1": 1000}, 1),
        ({"at": [0.001, 1, 1.01, 365.001]}, {"t1": 365}, 3),
    ],
)
def test_each_fires_once_whatever_the_clock_rounds_to(when, options, count):
    assert us(tally(**when), **options) == count


@pytest.mark.usefixtures("unoptimised")
def test_a_save_just_before_an_event_does_not_show_it():
    np.testing.assert_array_equal(us(tally(at=100), t1=365, ts=[99.99, 100, 365]), [0, 1, 1])


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_stepper_meets_the_times_from_between_its_steps(wrap):
    stepper = lte.Stepper(growth(lte.Event("u + 1", at=[0, 5])), t1=10)
    u, advance = stepper.init(1), wrap(stepper.advance)
    for t0, t1 in (0, 3), (3, 4), (4, 6.5):
        u = advance(u, float(t0), float(t1), KEY)
    assert stepper.dt == 5 and u.item() == pytest.approx(2 * math.exp(0.65) + math.exp(0.15), 1e-5)


def test_a_condition_on_traced_numbers_needs_a_step():
    def run(share):
        model = lte.CustomModel("0.1 u", "u", HALF, 0, {"share": share})
        problem = lte.Problem(model, 1, network=ONE, events=[lte.Event("share u", when="u > 2")])
        return lte.simulate(problem, samples=1, key=KEY).us

    with pytest.raises(ValueError, match="pass the dt"):
        jax.jit(run)(0.5)
