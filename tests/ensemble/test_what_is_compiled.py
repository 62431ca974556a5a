"""A call compiles only what it needs, and leaving a branch out changes no result."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._ensemble import eager

HALF, KEY = (0, math.inf), jax.random.key(0)
RUN = {"n": 80, "t1": 12, "samples": 200, "key": KEY}


def valley(rate=0.5):
    model = lte.CustomModel(f"{rate} u (1 - u/200)", "sqrt(u)", HALF)
    return lte.Problem(model, "50 (x < 2)", lte.Neumann(), 20, diffusivity=0.8)


@pytest.fixture
def loops():
    """The time loops that are compiled."""
    found = []

    def note(event, seconds, fun_name="", **_):
        found.extend([fun_name] * ("backend_compile" in event and "run_round" in fun_name))

    jax.monitoring.register_event_duration_secs_listener(note)
    return found


def test_other_numbers_and_paths_compile_nothing(compilations):
    lte.simulate(valley(), **RUN)
    compilations.clear()
    lte.simulate(valley(0.6), **RUN)
    lte.simulate(valley(), **RUN | {"samples": 300})
    assert not compilations


@pytest.mark.slow
def test_another_statistic_compiles_no_loop(loops):
    options = {"t1": 12, "tolerance": 40, "key": KEY}
    lte.expectation(valley(), jnp.mean, **RUN)
    total = lte.solve(valley(), lambda u, grid: grid.integral(u), **options)
    assert loops
    loops.clear()
    lte.expectation(valley(), jnp.max, **RUN)
    half = lte.solve(valley(), lambda u, grid: grid.integral(u / 2), **options | {"tolerance": 20})
    assert not loops
    np.testing.assert_allclose(half.mean, total.mean / 2, rtol=1e-5)


@pytest.mark.slow
def test_the_levels_on_a_network_share_one_loop(loops):
    model = lte.CustomModel("-u", "sqrt(u)", HALF)
    problem = lte.Problem(model, 1.0, network=lte.Network(np.ones((3, 3))))
    lte.solve(problem, lambda u, _: u[0] > 0.01, t1=3, tolerance=0.05, key=KEY)
    assert len(loops) == 1


# The noise takes each to where its drift is far steeper than on the way of the noiseless path.
EXCURSIONS = [
    lte.CustomModel("u (1 - u)", "u", HALF, 4),
    lte.CustomModel("-1000 max(u - 0.8, 0)^3", "sqrt(u)", HALF, 2),
    lte.Coupled.parse("dA = A (1 - A) dt + 4 A dW; dB = -B dt", HALF),
    lte.Coupled.parse("dA = -99 A B^4 dt + 9 sqrt(A (1 - A)) dW; dB = sqrt(B (1 - B)) dW2", (0, 1)),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxlte.ResolutionWarning")
@pytest.mark.parametrize("model", EXCURSIONS)
def test_a_run_that_needs_the_branch_for_long_steps_gets_it(model, monkeypatch):
    def run():
        problem = lte.Problem(model, 0.1, network=lte.Network(np.zeros((1, 1))))
        return lte.simulate(problem, t1=1, dt=0.2, samples=20_000, key=KEY).us

    def noted(runner, *window):
        result = call(runner, *window)
        is_still_hopeful.append(runner._is_hopeful.is_set())
        return result

    monkeypatch.setattr(eager, "is_mild", lambda *_: False)
    whole, call, is_still_hopeful = run(), eager.Runner._call, []
    monkeypatch.setattr(eager, "is_mild", lambda *_: True)
    monkeypatch.setattr(eager.Runner, "_call", noted)
    np.testing.assert_array_equal(run(), whole)
    assert not all(is_still_hopeful)
