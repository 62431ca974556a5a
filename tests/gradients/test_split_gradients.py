"""With the split reaction every number has a derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlte as lte
from tests.support import cases, kolmogorov
from tests.support.statistics import assert_within_error

pytestmark = [pytest.mark.gpu, pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

START = {"k": 2.0, "s": 0.8, "noise": 1.5, "diffusivity": 1.0, "u0": 0.9}
DIFFUSIONS = {
    "s u(1-u)": lambda u, s: s * u * (1 - u),
    "sin(πu) exp(s u)/4": lambda u, s: np.sin(np.pi * u) * np.exp(s * u) / 4,
}


def truth(diffusion, name):
    def value(x):
        p = START | {name: x}
        f, g = (
            (lambda u: 9 * u * (1 - u) - p["k"] * u),
            (lambda u: DIFFUSIONS[diffusion](u, p["s"])),
        )
        u0 = [0.2, p["u0"], 0.3, 0.6]
        return kolmogorov.split_value(f, g, (0, 1), p["noise"], u0, 1 / 24, 3, p["diffusivity"])

    return kolmogorov.derivative(value, START[name])


def estimate(diffusion, key, wrt=tuple(START), samples=400_000):
    model = lte.CustomModel("9u(1-u) - k u", diffusion, (0, 1), 1.5, {"k": 2.0, "s": 0.8})
    problem = lte.Problem(model, [0.2, 0.9, 0.3, 0.6], lte.Dirichlet(0.2, 0.6))
    options = {"n": 3, "t1": 1 / 8, "samples": samples, "scheme": "matched", "key": key}
    return lte.gradient(problem, cases.observable, wrt=wrt, dt=1 / 24, **options)


@pytest.mark.parametrize("diffusion", DIFFUSIONS)
def test_against_the_kolmogorov_solver(diffusion, key):
    result = estimate(diffusion, key)
    for name in START:
        value, stderr = (
            np.ravel(x[name])[int(name == "u0")] for x in (result.gradient, result.gradient_stderr)
        )
        expected = truth(diffusion, name)
        assert_within_error(value, stderr, expected, rounding=2e-4 * abs(expected))
        assert stderr < max(0.03 * abs(expected), 3e-4)


@pytest.mark.usefixtures("unoptimised")
def test_linear_and_additive_noise_differentiate_pathwise(key, float64):
    def total(theta, diffusion, bounds):
        model = lte.CustomModel(
            "k u - u^3", diffusion, bounds, theta[1], {"k": theta[0], "s": theta[2]}
        )
        problem = lte.Problem(model, theta[3], lte.Neumann())
        return jnp.sum(
            lte.simulate(
                problem, n=2, t1=0.25, ts=[0.1, 0.25], samples=3, scheme="matched", key=key
            ).us
            ** 2
        )

    theta = jnp.array([1.5, 0.7, 0.9, 4.0])
    for law in (("s u", (0, np.inf)), ("s", (-np.inf, np.inf))):
        both = jax.jit(jax.value_and_grad(lambda theta, law=law: total(theta, *law)))
        differences = [(both(theta + h)[0] - both(theta - h)[0]) / 2e-8 for h in 1e-8 * np.eye(4)]
        np.testing.assert_allclose(both(theta)[1], differences, rtol=1e-4)


def test_a_parameter_that_changes_the_law_is_refused(key):
    model = lte.CustomModel("0", "u^p", (0, np.inf), params={"p": 1.0})
    with pytest.raises(ValueError, match="linear only for some values"):
        lte.gradient(lte.Problem(model, 0.5, lte.Neumann()), jnp.mean, wrt="p", n=2, key=key)


def test_calibrate_fits_the_noise_and_a_recovery_rate(key):
    def problem(k, noise):
        model = lte.CustomModel("2u(1-u) - k u", "u(1-u)", (0, 1), noise, {"k": k})
        return lte.Problem(model, 0.5, lte.Periodic(), length=4.0)

    def statistics(u):
        return jnp.array([jnp.mean(u), jnp.var(u)])

    options = {"n": 4, "t1": 0.75, "scheme": "matched"}
    snapshots = lte.simulate(problem(0.6, 0.8), samples=500, key=jax.random.key(1), **options).us
    fit = lte.calibrate(
        problem(1.0, 1.4), statistics, wrt=("k", "noise"), snapshots=snapshots, key=key, **options
    )
    for name, value in {"k": 0.6, "noise": 0.8}.items():
        assert_within_error(fit.values[name], fit.stderr[name], value)
        assert fit.stderr[name] < 0.05
