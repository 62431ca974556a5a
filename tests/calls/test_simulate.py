import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlte as lte
from jaxlte._ensemble.loop import Totals
from jaxlte._ensemble.schedule import step_count
from jaxlte._random.tally import Tally
from tests.support.processes import python

pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("unoptimised")]

NAGUMO = lte.presets.nagumo()
SMALL = {"n": 8, "t1": 0.25, "samples": 48}


def test_shapes_and_counts(key):
    solution = lte.simulate(NAGUMO, key=key, **SMALL)
    assert solution.us.shape == (48, 1, 9)
    assert solution.ts.tolist() == [0.25]
    np.testing.assert_array_equal(solution.xs, np.linspace(0, 1, 9))
    assert len(np.unique(solution.us[:, 0, 4])) == 48
    stats = solution.stats
    assert stats["trials"] - stats["rejections"] == 48 * 16 * 7 and stats["rejections"] > 0


def test_paths_depend_on_the_key_and_their_number_alone(key):
    whole = lte.simulate(NAGUMO, key=key, **SMALL)
    batched = lte.simulate(NAGUMO, key=key, batch_size=5, **SMALL)
    fewer = lte.simulate(NAGUMO, key=jax.random.key_data(key), **SMALL | {"samples": 5})
    np.testing.assert_allclose(batched.us, whole.us, atol=1e-5)
    np.testing.assert_allclose(fewer.us, whole.us[:5], atol=1e-5)
    assert batched.stats == whole.stats
    other = lte.simulate(NAGUMO, key=jax.random.key(1, impl="rbg"), **SMALL)
    assert np.abs(other.us - whole.us).max() > 0.1


@pytest.mark.filterwarnings("ignore:at this weak noise")
def test_twenty_gammas_and_noises_compile_once(compilations, key):
    lte.simulate(NAGUMO, key=key, **SMALL)
    compilations.clear()
    for gamma in np.linspace(0, 0.5, 20):
        lte.simulate(lte.presets.nagumo(gamma, noise=4 * gamma), key=key, **SMALL)
    # Only the program for no noise has a branch between drawing and the drift's flow.
    assert len(compilations) == 1


def test_saved_times(key):
    options = SMALL | {"key": key, "scheme": "exp"}
    every = lte.simulate(NAGUMO, ts="all", **options)
    some = lte.simulate(NAGUMO, ts=[0, 0.1, 0.25], dt=1 / 64, **options)
    np.testing.assert_array_equal(every.ts, np.arange(17) / 64)
    assert some.ts.tolist() == [0, 6 / 64, 0.25]
    np.testing.assert_allclose(some.us, every.us[:, [0, 6, 16]], atol=1e-6)
    np.testing.assert_array_equal(every.us[0, 0], every.u0)


def test_three_times_of_many_steps_store_three(key):
    def run(key):
        return lte.simulate(NAGUMO, n=4, dt=1e-5, samples=2, ts=[0.1, 0.5, 1], key=key)

    compiled = jax.jit(run).lower(key).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10**5
    solution = compiled(key)
    assert solution.us.shape == (2, 3, 5) and solution.stats["steps"] == 10**5


def test_step_counts():
    assert step_count(1.0, float(np.float32(0.02))) == 50
    assert step_count(1.0, 0.3) == 4
    assert step_count(1.0, 0.01999) == 51
    assert step_count(1e-3, 5.0) == 1


@given(steps=st.integers(1, 10**6), t1=st.floats(1e-3, 1e3))
def test_a_rounded_step_keeps_its_count(steps, t1):
    assert step_count(t1, float(np.float32(t1 / steps))) == steps


def test_counts_pass_two_to_the_32():
    zeros, large = np.zeros((2, 1), np.uint32), np.array([3 * 10**9], np.uint32)
    tally = Tally(large, large, zeros[0])
    totals = jax.device_get(Totals(zeros, zeros, zeros[0], None).plus(tally).plus(tally))
    assert totals.counts(np.ones(1, bool), np.int64).tolist() == [6 * 10**9] * 2


def test_one_initial_field_for_each_path_and_evaluation_between_nodes(key):
    fields = np.random.default_rng(0).random((5, 4)).astype("float32")
    problem = lte.Problem(lte.SIS(), fields, lte.Periodic(), length=2)
    solution = lte.simulate(problem, n=4, samples=5, batch_size=2, ts=[0], key=key, scheme="exp")
    x = np.linspace(0, 2, 23)
    expected = [np.interp(x, solution.xs, field, period=2) for field in fields]
    np.testing.assert_allclose(solution.evaluate(x)[:, 0], expected, atol=1e-6)
    with pytest.raises(ValueError, match=r"x holds 2\.5"):
        solution.evaluate(2.5)


def test_progress(capsys, key):
    lte.simulate(NAGUMO, key=key, progress=True, **SMALL)
    assert "48/48" in capsys.readouterr().err


def test_under_jit_and_vmap_with_a_traced_problem(key):
    problems = [
        lte.Problem(lte.Nagumo(g), NAGUMO.u0, diffusivity=d) for g, d in ((0.1, 1), (0.4, 0.6))
    ]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems)
    run = jax.jit(
        jax.vmap(lambda p: lte.simulate(p, key=key, batch_size=20, progress=True, **SMALL))
    )
    result = run(stacked)
    assert result.stats["steps"].tolist() == [16, 10]
    for us, problem in zip(result.us, problems, strict=True):
        np.testing.assert_allclose(us, lte.simulate(problem, key=key, **SMALL).us, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": -1}, "dt must be greater than 0, got -1"),
        ({"t1": np.nan}, "t1 must be a finite number"),
        ({"n": 1}, "n must be at least 2"),
        ({"n": 8.5}, "n must be an integer"),
        ({"samples": 0}, "samples must be at least 1"),
        ({"batch_size": 0}, "batch_size must be at least 1"),
        ({"scheme": "rk4"}, "unknown scheme 'rk4'; use one of lte"),
        ({"ts": [0.5]}, "ts holds 0.5"),
        ({"ts": [0.2, 0.1]}, "increasing"),
        ({"ts": "every"}, "ts must be"),
        ({"key": 3}, "jax.random.key"),
        ({"devices": 99}, "devices is 99"),
        ({"dt": 1e-12}, "limit is 2"),
        ({"n": 512, "samples": 10**7, "ts": "all"}, "GiB.*expectation"),
        ({"problem": lte.Problem(lte.SIS(), np.zeros(5))}, r"u0 has shape \(5,\).*9 nodes"),
        ({"problem": lte.Problem(lte.SIS(), np.zeros((3, 9)))}, "3 initial fields"),
        ({"problem": lte.Problem(lte.SIS(), lambda x: 2 * x)}, "u0 is 1.25 at index 5"),
        ({"problem": lte.SIS()}, "problem must be"),
    ],
)
def test_bad_arguments_are_refused_before_the_run(change, message, key, monkeypatch):
    monkeypatch.delattr("jaxlte._calls.long_runs.Runner")
    with pytest.raises(ValueError, match=message):
        lte.simulate(**{"problem": NAGUMO, "key": key} | SMALL | change)


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxlte
print([name for name in before if jax.config.values[name] != before[name]])
print([name for name in ("matplotlib", "xarray", "click", "optax") if name in sys.modules])
"""
    assert python(code).split() == ["[]", "[]"]
