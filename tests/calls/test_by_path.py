"""Parameters with a value for each path, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlte as lte
from tests.support.statistics import assert_within_error

pytestmark = pytest.mark.usefixtures("unoptimised")

HALF, KEY = (0, math.inf), jax.random.key(0)
RATES, CAPACITIES = np.linspace(3, -1, 40), np.linspace(2, 5, 40) ** 2
RUN = {"n": 4, "t1": 2, "samples": 40, "key": KEY}


def logistic(drift="r u (1 - u/K)", boundary=None, noise=0, **space):
    params = {"r": lte.ByPath(RATES), "K": lte.ByPath(CAPACITIES)}
    model = lte.CustomModel(drift, "u", HALF, noise, params)
    return lte.Problem(
        model, 1.0, None if "network" in space else boundary or lte.Neumann(), **space
    )


def truth(t):
    return CAPACITIES / (1 + (CAPACITIES - 1) * np.exp(-RATES * t))


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (logistic(), {"batch_size": 16}),
        (logistic(lambda u, p: p["r"] * u * (1 - u / p["K"])), {"scheme": "matched2"}),
        (logistic(boundary=lte.Periodic(), length=(1, 1)), {}),
        (logistic(network=lte.Network(np.ones((3, 3)))), {}),
    ],
)
def test_each_path_follows_its_own_values(problem, options):
    us = lte.simulate(problem, **RUN, **options).us
    np.testing.assert_allclose(us.reshape(40, -1)[:, 1], truth(2), rtol=1e-3)


def test_the_values_survive_saving_and_extending(tmp_path):
    lte.simulate(logistic(), **RUN).save(tmp_path / "a.nc")
    later = lte.extend(lte.load(tmp_path / "a.nc"), t1=3, key=KEY)
    np.testing.assert_allclose(later.us[:, -1, 0], truth(3), rtol=1e-3)


def test_a_checkpoint_of_other_values_is_refused(tmp_path):
    def run(rates):
        model = lte.CustomModel("-r u", "u", HALF, 0, {"r": lte.ByPath(rates)})
        return lte.simulate(lte.Problem(model, 1.0, lte.Neumann()), **RUN, checkpoint=tmp_path).us

    np.testing.assert_array_equal(run(RATES), run(RATES))
    with pytest.raises(ValueError, match="params"):
        run(RATES[::-1])


def test_a_stepper_and_a_passage_keep_each_path_with_its_values():
    stepper = lte.Stepper(logistic(), n=4, t1=2)
    u = jax.jit(stepper.advance)(stepper.init(40), 0.5, 1.5, KEY)
    np.testing.assert_allclose(u[:, 0], truth(1), rtol=1e-3)
    with pytest.warns(lte.ResolutionWarning, match="chosen for a run to t = 2"):
        stepper.advance(u, 1.5, 2.5, KEY)
    passage = lte.first_passage(logistic(), lambda u: u[0] > 2, **RUN, dt=0.01, batch_size=16)
    times = np.log(2 * (CAPACITIES - 1) / (CAPACITIES - 2)) / RATES
    np.testing.assert_allclose(passage.times[:20], times[:20], atol=0.011)


@pytest.mark.parametrize(
    "build",
    [
        lambda params: lte.Coupled.parse("dA = s sqrt(A) dW", HALF, params),
        lambda params: lte.CustomModel("0", "s sqrt(u)", HALF, params=params),
        lambda params: lte.CustomModel("0", "s", (-math.inf, math.inf), params=params),
    ],
)
def test_a_noise_may_differ_by_path(build):
    model = build({"s": lte.ByPath(np.tile([0.2, 1.0], 4000))})
    problem = lte.Problem(model, 1.0, network=lte.Network(np.zeros((1, 1))))
    squares = (np.ravel(lte.simulate(problem, samples=8000, key=KEY).us) - 1) ** 2
    for part, variance in (squares[::2], 0.04), (squares[1::2], 1):
        assert_within_error(part.mean(), part.std() / len(part) ** 0.5, variance)


def test_the_step_is_that_of_the_path_that_needs_the_shortest():
    def steps(r):
        model = lte.CustomModel("(1 + sin(r t)) u", "u", HALF, 0, {"r": r})
        problem = lte.Problem(model, 1.0, network=lte.Network(np.zeros((1, 1))))
        return lte.simulate(problem, t1=4, samples=3, key=KEY).stats["steps"]

    assert steps(lte.ByPath([1, 60, 2])) == steps(60.0) > steps(2.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lte.ByPath([[1.0]]), "one finite number"),
        (lambda: lte.simulate(logistic(), key=KEY), "40 values, but samples is 2500"),
        (lambda: lte.simulate(logistic("r - u"), **RUN), "for path 39"),
        (lambda: lte.simulate(logistic(noise="K / 30"), **RUN), "K differs by path"),
        (lambda: lte.expectation(logistic(noise=0.1), jnp.mean, **RUN, control=True), "ByPath"),
        (lambda: lte.gradient(logistic(noise=0.1), jnp.mean, wrt="u0", **RUN), "ByPath"),
        (lambda: lte.solve(logistic(), lambda u, g: g.mean(u), tolerance=1, key=KEY), "ByPath"),
        (lambda: lte.expectation(logistic(), jnp.mean, **RUN, target_stderr=1), "ByPath"),
        (lambda: lte.discretize(logistic(), n=4), "ByPath"),
        (lambda: lte.sample_sde(logistic().model, jnp.ones(40), 1.0, key=KEY), "ByPath"),
        (
            lambda: lte.simulate(logistic(boundary=lte.Dirichlet(1)), **RUN, scheme="matched2"),
            "strang",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_time_that_differs_by_path_is_met_on_every_path():
    times = np.linspace(1, 9, 40)
    model = lte.CustomModel("where(t < T, 1, -1) u", "u", HALF, 0, {"T": lte.ByPath(times)})
    problem, run = lte.Problem(model, 1.0, lte.Neumann(), 16), RUN | {"t1": 10}
    np.testing.assert_allclose(
        lte.simulate(problem, **run).us[:, 0, 0], np.exp(2 * times - 10), 0.03
    )
    with pytest.warns(lte.ResolutionWarning) as caught:
        lte.simulate(problem, **run, dt=0.5)
    assert any("differ by path" in str(x.message) for x in caught)
