"""Every call that needs no derivative, on whole numbers."""

import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlte as lte
from jaxlte._core.tracing import enable_x64
from tests.support.master_equation import score_against
from tests.support.statistics import TOLERANCE, assert_within_error

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY, ONE = jax.random.key(38), lte.Network.single()


def decay(start=20, k=0.5, **more):
    model = lte.Reactions("A -> B : k A", {"k": k})
    return lte.Problem(model, {"A": start, "B": 0}, **more or {"network": ONE})


def test_counts_keep_every_digit_through_files_and_extending(tmp_path):
    problem = decay(
        2_000_000_001 / 7, 1e-3, network=lte.Network([[0, 1], [1, 0]], [7, 1e-9]), diffusivity=1e-9
    )
    options = {"samples": 20, "ts": [0, 1], "key": KEY}
    first = lte.simulate(problem, **options)
    streamed = lte.simulate(problem, **options, out=tmp_path / "a.nc", checkpoint=tmp_path / "run")
    loaded = lte.load(tmp_path / "a.nc")
    assert loaded.counts.dtype == np.int32 and (first.counts[:, 0, 0, 0] == 2_000_000_001).all()
    resumed = lte.simulate(problem, **options, checkpoint=tmp_path / "run")
    for other in streamed, loaded, resumed, lte.repeat(loaded):
        np.testing.assert_array_equal(other.counts, first.counts)
    later = lte.extend(loaded, t1=2, key=KEY)
    np.testing.assert_array_equal(
        later.counts.sum(axis=(2, 3))[:, 0], first.counts.sum(axis=(2, 3))[:, 0]
    )
    first.save(tmp_path / "a.csv")
    assert ",2000000001" in (tmp_path / "a.csv").read_text()
    assert first.plot_totals().axes


def test_a_path_depends_on_the_key_and_its_number_alone():
    problem = decay("30 (x < 2)", boundary=lte.Neumann(), length=4)
    options = {"n": 4, "dt": 0.25, "scheme": "lte-split", "key": KEY}
    few, many = (lte.simulate(problem, samples=k, batch_size=k // 2, **options) for k in (4, 64))
    np.testing.assert_array_equal(few.counts, many.counts[:4])


def test_a_mean_a_scan_and_values_by_path():
    found = lte.expectation(decay(), lambda u: u[0, 0], key=KEY, control=True)
    assert_within_error(found.mean, found.stderr, 20 * math.exp(-0.5))
    scanned = lte.scan(decay(), lambda u: u[0, 0], {"k": [0.1, 1, 3]}, samples=500, key=KEY)
    assert_within_error(scanned.mean[:, 0], scanned.stderr[:, 0], 20 * np.exp([-0.1, -1, -3]))
    left = lte.simulate(decay(k=lte.ByPath(np.tile([0.1, 1], 2000))), samples=4000, key=KEY)["A"]
    for part, k in (left[::2], 0.1), (left[1::2], 1):
        assert score_against(part, stats.binom(20, math.exp(-k))) < TOLERANCE


def test_the_time_until_the_last_one_is_gone():
    times = lte.first_passage(decay(3), lambda u: u[0, 0] == 0, t1=40, key=KEY).times
    truth = 2 * (1 + 1 / 2 + 1 / 3)
    assert_within_error(times.mean(), times.std() / 50, truth, 0.025 * truth)


def test_a_stepper_and_traced_rates():
    @jax.jit
    def left(k):
        stepper = lte.Stepper(decay(k=k), t1=1)
        u = stepper.advance(stepper.init(4000), 0, 0.3, KEY)
        return stepper.advance(u, 0.3, 1, jax.random.key(1))[:, 0, 0]

    assert score_against(left(1.0), stats.binom(20, math.exp(-1))) < TOLERANCE


def test_a_stepper_warns_of_counts_that_float32_cannot_hold():
    with pytest.warns(lte.ResolutionWarning, match="float64"):
        lte.Stepper(decay(1e8, 1e-9))


@pytest.mark.slow
@pytest.mark.parametrize("start", [20, 10**6])
def test_solve_covers(start):
    model = lte.Reactions("A -> 2 A : 0.5 A; A -> : A")
    problem = lte.Problem(model, start, network=ONE, events=[lte.Event("A -> : 0.5", at=0.3)])
    answer = lte.solve(problem, lambda u, _: u[0, 0] / start, tolerance=0.003, key=KEY)
    assert abs(answer.mean[0] - math.exp(-0.5) / 2) <= answer.error[0] <= 0.003


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lte.gradient(decay(), jnp.sum, wrt="k", key=KEY), "no derivative"),
        (lambda: lte.gradient(decay(), jnp.sum, wrt="u0", key=KEY), "no derivative"),
        (lambda: lte.simulate(decay(), scheme="em", key=KEY), "cannot keep whole numbers"),
        (lambda: lte.simulate(decay(3e9), key=KEY), "the limit is 2,147,483,647"),
        (lambda: lte.scan(decay(), jnp.sum, {"noise": [1]}, key=KEY), "may name"),
        (lambda: decay(boundary=lte.Neumann(), correlation="1"), "no correlation"),
        (
            lambda: lte.simulate(decay(boundary=lte.Neumann(), transport="share"), key=KEY),
            "density",
        ),
        (
            lambda: lte.simulate(
                decay(boundary={"A": lte.Dirichlet(0), "B": lte.Neumann()}), key=KEY
            ),
            "all species or none",
        ),
        (
            lambda: lte.solve(
                decay(boundary=lte.Neumann()), lambda u, g: g.mean(u), tolerance=1, key=KEY
            ),
            "Pass n",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_stored_result_opens_and_goes_on():
    stored = lte.load(Path(__file__).parents[1] / "data" / "format-4" / "counts.nc")
    assert stored.counts.shape == (8, 1, 2, 1) and (stored.counts.sum(axis=2) == 20).all()
    assert lte.extend(stored, t1=2, key=KEY).counts[:, 0, 0].max() == 0


def test_simulate_runs_inside_jit():
    solution = jax.jit(lambda key: lte.simulate(decay(), samples=50, key=key))(KEY)
    np.testing.assert_array_equal(
        solution.counts, lte.simulate(decay(), samples=50, key=KEY).counts
    )


def test_a_brief_passage_is_seen_at_the_very_reaction():
    problem = lte.Problem(lte.Reactions("X -> 2 X : 0.5 X; X -> : X"), 1, network=ONE)
    passage = lte.first_passage(problem, lambda u: u[0, 0] >= 2, t1=20, key=KEY)
    has_passed = np.isfinite(passage.times)
    assert_within_error(has_passed.mean(), has_passed.std() / 50, 1 / 3)
    assert passage.stats["steps"] < 3000


@pytest.mark.slow
def test_extending_chooses_the_step_for_what_comes():
    model = lte.Reactions("-> X : 100000; X -> : 10 c X", species=["X", "c"])
    problem = lte.Problem(model, 0, network=ONE, events=[lte.Event({"c": 1}, at=1.5)])
    x = lte.extend(lte.simulate(problem, key=KEY), t1=4, key=KEY)["X"]
    assert_within_error(x.mean(), x.std() / 50, 10_000)


@pytest.mark.slow
@pytest.mark.parametrize("b", [0.4, lte.ByPath([0.1, 0.4])])
def test_a_city_with_a_switch_takes_the_split_law(b):
    text = "S + I -> 2 I : b (1 - 0.7 closed) S I; I -> : 0.2 I"
    model = lte.Reactions(text, {"b": b}, species=["S", "I", "closed"])
    lockdown, city = lte.Event({"closed": 1}, when="I > 0.05"), lte.Network.single(1e7)
    problem = lte.Problem(model, [1, 1e-4, 0], network=city, events=[lockdown])
    assert lte.simulate(problem, t1=50, samples=2, key=KEY).settings["reaction"] == "split"


def on_a_line(reactions, u0, **more):
    return lte.Problem(lte.Reactions(reactions, **more), u0, lte.Neumann(), 10)


SWITCHED = lte.Reactions("X -> : c X", species=["X", "c"])


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (on_a_line("X -> 2 X : X; X -> : X^2 / 5", 5), "only those in one cell meet"),
        (on_a_line("X -> : X", "abs(x - 5) < 0.5"), r"3\d% of the paths start without any X"),
        (
            lte.Problem(
                SWITCHED,
                0,
                network=lte.Network([[0, 1], [1, 0]]),
                events=lte.Event({"c": 1}, at=0.5),
            ),
            "an event sets c",
        ),
    ],
)
def test_what_is_probably_not_meant_is_warned_of(problem, message):
    with pytest.warns(UserWarning, match=message):
        lte.Stepper(problem)


def test_a_rate_beyond_the_range_of_float32_asks_for_float64():
    model = lte.Reactions("A -> : 1e-18 k (A / 1e-18)^3", {"k": 1e-40})
    problem = lte.Problem(model, 100, network=ONE)
    with pytest.raises(ValueError, match="float64"):
        lte.simulate(problem, key=KEY)
    with enable_x64(True):
        assert lte.simulate(problem, key=KEY).us.mean() == pytest.approx(57.7, rel=0.02)
