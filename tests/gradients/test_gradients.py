import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._expression.lowering import inner_jaxprs
from jaxlte._gradients import exact_sensitivity as sensitivity
from jaxlte._models.logit import shift
from tests.support import cases, kolmogorov
from tests.support.statistics import TOLERANCE, assert_within_error

pytestmark = [pytest.mark.gpu, pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

SINE = {"drift": "sin(pi*u)*(k - u)", "diffusion": "s*sin(pi*u)", "bounds": (0, 1)}


def reference_gradient(row, key, samples=2 * 10**6):
    """All three models as one formula on [0, 1], so that the rows share a compilation."""
    width = 2 if row["model"] == "AllenCahn" else 1
    lower = 1 - width
    ratio = {"AllenCahn": (4, 0.5), "Nagumo": (1, row.get("gamma")), "SIS": (0, 0)}[row["model"]]
    params = {"k": ratio[0], "gamma": ratio[1], "c": row["model"] == "SIS"}
    model = lte.CustomModel(
        "u*(1-u)*(k*(u - gamma) + c)", "u*(1-u)", (0, 1), width * row["noise"], params
    )
    scale = jnp.array([lower, width], float)
    return width, lte.gradient(
        lte.Problem(model, (np.array(row["u0"]) - lower) / width),
        lambda u: cases.observable(scale[0] + scale[1] * u),
        wrt=("noise", "u0", "gamma", "diffusivity"),
        samples=samples,
        key=key,
        **cases.options_of(row),
    )


@pytest.mark.parametrize("row", [*cases.SCHEME_ROWS[:4], cases.SCHEME_ROWS[5]], ids=cases.label)
def test_reference_gradients(row, key):
    width, result = reference_gradient(row, key)
    assert_within_error(result.mean, result.stderr, row["value"])
    settings = [row[name] for name in ("noise", "u0", "dt", "steps", "scheme")]
    by_diffusivity = kolmogorov.derivative(
        lambda d: kolmogorov.scheme_value(*cases.coefficients(row), *settings, d), 1.0
    )
    truths = {
        "noise": row["d_noise"] / width,
        "u0": row["d_u0_1"] * width,
        "diffusivity": by_diffusivity,
    }
    for name, truth in (truths | ({"gamma": row["d_gamma"]} if "gamma" in row else {})).items():
        value, stderr = (
            np.ravel(x[name])[int(name == "u0")] for x in (result.gradient, result.gradient_stderr)
        )
        assert_within_error(value, stderr, truth)
        assert stderr < 0.05 * abs(truth)


def test_the_naive_gradient_fails_the_same_check(monkeypatch, key):
    """Differentiate the accepted draw alone, with its sign and its normal held fixed."""

    def naive(reaction, recorded, u):
        root = reaction.noise[reaction.levels, None]
        increment = recorded.increment * root / jax.lax.stop_gradient(root)
        return shift(u, 2 * increment, reaction.bounds), jnp.zeros(u.shape[1])

    monkeypatch.setattr(sensitivity, "transported", naive)
    row = cases.SCHEME_ROWS[0]
    problem, options = lte.Problem(cases.model_of(row), row["u0"]), cases.options_of(row)
    result = lte.gradient(problem, cases.observable, wrt="noise", samples=10**5, key=key, **options)
    error = abs(result.gradient["noise"][0] - row["d_noise"])
    assert error > 3 * TOLERANCE * result.gradient_stderr["noise"][0]


def test_a_custom_drift_with_many_substeps_and_a_discontinuous_fn(key):
    u0, dt, noise = [0.2, 0.8, 0.3, 0.6], 0.1, 1.0
    model = lte.CustomModel(**SINE, noise=noise, params={"k": 0.5, "s": 1.0})
    problem = lte.Problem(model, u0, lte.Dirichlet(0.2, 0.6))

    def fn(u):
        # Zero, but only a score can know that.
        return cases.observable(u) + jnp.where(u[1] > 2, 1.0, 0.0)

    def truth(k):
        f, g = (lambda u: np.sin(np.pi * u) * (k - u)), (lambda u: np.sin(np.pi * u))
        return kolmogorov.scheme_value(f, g, (0, 1), noise, u0, dt, 2, "lte")

    result = lte.gradient(problem, fn, wrt="k", n=3, dt=dt, t1=2 * dt, samples=200_000, key=key)
    assert result.gradient_stderr["k"] < 0.02 * result.gradient["k"]
    assert_within_error(
        result.gradient["k"], result.gradient_stderr["k"], kolmogorov.derivative(truth, 0.5)
    )


def test_filter_grad_at_n_32_agrees_with_finite_differences(key):
    problem = lte.Problem(lte.Nagumo(noise=2.0), "0.5 + 0.4*sin(pi*x)", diffusivity=2.0)
    options = {"n": 32, "t1": 1 / 64, "ts": [0, 1 / 128, 1 / 128, 1 / 64]}

    def loss(problem, key, samples, **more):
        estimate = lte.expectation(
            problem, lambda u: jnp.mean(u**2), samples=samples, key=key, **options, **more
        )
        return estimate.mean @ jnp.array([1.0, 2.0, -1.0, 3.0])

    slope = eqx.filter_jit(eqx.filter_grad(loss))
    keys = jax.random.split(key, 16)
    slopes = [slope(problem, k, 1024) for k in keys]
    for where, h in (
        (lambda p: p.model.gamma, 0.2),
        (lambda p: p.model.noise, 0.1),
        (lambda p: p.diffusivity, 0.1),
    ):
        low, high = (eqx.tree_at(where, problem, where(problem) + d) for d in (-h, h))
        differences = [
            (loss(high, k, 1024, dt=2**-11) - loss(low, k, 1024, dt=2**-11)) / (2 * h) for k in keys
        ]
        gaps = np.array([where(s) for s in slopes]) - differences
        stderr = gaps.std(ddof=1) / 4
        assert stderr < 0.05 * abs(np.mean(differences))
        assert_within_error(gaps.mean(), stderr, 0, rounding=0.005 * abs(np.mean(differences)))


@pytest.mark.usefixtures("unoptimised")
def test_a_run_that_outgrows_its_checkpoints_has_the_same_gradient(monkeypatch, key):
    """A traced diffusivity of 30 takes many more steps than they were sized for."""
    monkeypatch.setattr("jaxlte._gradients.adjoint._SMALL_TAPE", 0)

    def total(diffusivity, u0):
        problem = lte.Problem(lte.SIS(), u0, lte.Neumann(), 1.0, diffusivity)
        options = {"n": 2, "t1": 0.5, "ts": [0.2, 0.5], "samples": 2, "scheme": "matched"}
        return lte.simulate(problem, key=key, **options).us.sum()

    traced = jax.jit(jax.grad(total, 1))(30.0, 0.1)
    np.testing.assert_allclose(traced, jax.jit(jax.grad(lambda u0: total(30.0, u0)))(0.1), 1e-4)


@pytest.mark.usefixtures("unoptimised")
def test_euler_schemes_differentiate_pathwise(key, float64):
    def total(theta):
        problem = lte.Problem(
            lte.Nagumo(theta[0], theta[1]), theta[2], lte.Neumann(), 1.0, theta[3]
        )
        options = {"n": 4, "dt": 0.02, "t1": 0.14, "ts": "all", "samples": 5, "batch_size": 2}
        return jnp.sum(lte.simulate(problem, key=key, scheme="sem", **options).us ** 2)

    theta = jnp.array([0.25, 1.0, 0.4, 0.8])
    differences = [(total(theta + h) - total(theta - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(theta), differences, rtol=1e-5)


def largest_array(jaxpr):
    own = (getattr(var.aval, "size", 0) for eqn in jaxpr.eqns for var in eqn.outvars)
    inner = (largest_array(sub) for eqn in jaxpr.eqns for sub in inner_jaxprs(eqn))
    return max([0, *own, *inner])


def test_memory_grows_with_the_root_of_the_steps_and_not_with_the_paths(key):
    def size(steps, samples):
        options = {"n": 16, "t1": steps / 256, "samples": samples, "batch_size": 2**14, "key": key}
        slope = jax.grad(
            lambda g: lte.expectation(lte.presets.nagumo(g), jnp.mean, **options).mean[0]
        )
        return largest_array(jax.make_jaxpr(slope)(0.25).jaxpr)

    assert size(4096, 2**24) == 8 * size(64, 2**15) == 64 * 17 * 2**14


def mean(problem, fn=jnp.mean, **options):
    return lte.expectation(problem, fn, n=4, samples=8, key=jax.random.key(0), **options)


def sine(k=0.5, s=1.0, noise=1.0, u0=0.5):
    return lte.Problem(lte.CustomModel(**SINE, noise=noise, params={"k": k, "s": s}), u0)


REFUSED = {
    "simulate": lambda x: lte.simulate(lte.presets.sis(x), n=4, key=jax.random.key(0)).us,
    "simulate, tables": lambda x: lte.simulate(sine(k=x), n=4, key=jax.random.key(0)).us,
    "sample_sde": lambda x: lte.sample_sde(lte.SIS(), x, 1.0, key=jax.random.key(0)),
    "sample_sde, tables": lambda x: lte.sample_sde(sine(k=x).model, 0.5, 1, key=jax.random.key(0)),
    "stderr": lambda x: mean(lte.presets.sis(x), scheme="exp").stderr,
    "a jump, by noise": lambda x: mean(lte.presets.sis(x), lambda u: u[2] > 0.5).mean,
    "a jump, by its place": lambda x: (
        mean(lte.presets.sis(), lambda u: jnp.where(u[2] > x, x, 0)).mean
    ),
    "a jump, Euler": lambda x: mean(lte.presets.nagumo(x), lambda u: u[2] > 0.5, scheme="em").mean,
    "tables, by noise": lambda x: mean(sine(noise=x)).mean,
    "tables, by u0": lambda x: mean(sine(u0=x)).mean,
    "tables, by g": lambda x: mean(sine(s=x)).mean,
}


@pytest.mark.parametrize("case", REFUSED)
def test_biased_derivatives_are_refused(case):
    with pytest.raises(ValueError, match=r"jaxlte\.gradient|drift parameters alone"):
        jax.eval_shape(jax.grad(lambda x: REFUSED[case](x).sum()), 0.5)


def test_no_noise_is_refused(key):
    with pytest.raises(RuntimeError, match="needs noise > 0"):
        reference_gradient(cases.SCHEME_ROWS[2] | {"noise": 0}, key)
