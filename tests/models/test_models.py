import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlte as lte
from tests.support import cases

LOGISTIC = "u*(1-u)"


@pytest.mark.parametrize("row", cases.SDE_ROWS[3:7] + cases.SDE_ROWS[-1:], ids=cases.label)
def test_coefficients(row):
    (f, g, bounds), model = cases.coefficients(row), cases.model_of(row)
    u = np.linspace(*bounds, 11)
    np.testing.assert_allclose([model.drift(u), model.diffusion(u)], [f(u), g(u)], atol=1e-6)


@pytest.mark.parametrize(
    ("drift", "diffusion", "bounds", "message"),
    [
        (LOGISTIC, "1", (0, 1), "additive noise"),
        (LOGISTIC, "u", (0, 1), "does not vanish at the bound u = 1"),
        ("u", LOGISTIC, (0, 1), "out through the bound u = 1"),
        ("-sqrt(u)", LOGISTIC, (0, 1), "infinitely steep at the bound u = 0"),
        ("u - 1", "sqrt(u)", (0, np.inf), "out through the bound u = 0"),
        ("0", "u^2", (0, np.inf), "faster than linearly"),
        ("0", "1", (0, np.inf), "additive noise"),
        ("0", "-u", (0, np.inf), "Flip its sign"),
        ("0", "u^0.5001", (0, np.inf), "too slowly"),
        ("0", "sqrt(u + 1e-14)*(u > 0)", (0, np.inf), "too slowly"),
        (LOGISTIC, "u*(1-u)*(u-0.3)", (0, 1), "zero inside the bounds, near u = 0.3"),
        ("0", "u*(1-u)*(u-0.3141)^2", (0, 1), "zero inside the bounds, near u = 0.314"),
        (LOGISTIC, "sqrt(u*(1-u)*(1 + 1e-9*u))", (0, 1), "Wright-Fisher"),
        (LOGISTIC, "u*(u-1)", (0, 1), "Flip its sign"),
        (LOGISTIC, "0", (0, 1), "noise=0"),
        ("log(u-0.5)", LOGISTIC, (0, 1), "not finite at u = 0"),
        (LOGISTIC, LOGISTIC, (1, 0), "wrong order"),
        (LOGISTIC, LOGISTIC, (0, np.nan), "two numbers"),
        (LOGISTIC, lambda u: np.sin(np.pi * u), (0, 1), "diffusion cannot be traced.*jax.numpy"),
        (lambda u, p: u, LOGISTIC, (0, 1), r"drift\(u\) failed"),
        (3.0, LOGISTIC, (0, 1), "function of u or a formula"),
    ],
)
def test_broken_assumptions_are_explained(drift, diffusion, bounds, message):
    with pytest.raises(ValueError, match=message):
        lte.CustomModel(drift, diffusion, bounds)


def test_replaced_parameters_are_checked_again(key):
    model = lte.CustomModel("u*(k-u)", LOGISTIC, (0, 1), params={"k": 1})
    with pytest.raises(ValueError, match="bound u = 1"):
        lte.sample_sde(eqx.tree_at(lambda m: m.params["k"], model, 2.0), 0.5, 1, key=key)


def test_the_built_in_family_is_recognised_whatever_the_parameters():
    def form(gamma):
        model = lte.CustomModel("u*(1-u)*(u-c)", LOGISTIC, (0, 1), params={"c": gamma})
        return cases.analysis_of(model).form

    expected = cases.analysis_of(lte.Nagumo(0.125)).form
    np.testing.assert_allclose([form(0.125), jax.jit(form)(0.125)], [expected] * 2, rtol=1e-6)
    sine = lte.CustomModel("k*sin(pi*u)", LOGISTIC, (0, 1), params={"k": 0})
    assert cases.analysis_of(sine).form is None


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lte.AllenCahn(-1), "noise must be at least 0, got -1"),
        (lambda: lte.Nagumo(np.nan), "gamma must be a finite number"),
        (lambda: lte.Problem(lte.SIS([1, 2]), 0.5), "jax.vmap"),
        (lambda: lte.Problem(lte.SIS, 0.5), "model must be"),
        (lambda: lte.Problem(lte.SIS(), 1.5), r"u0 is 1.5; .*\[0, 1\]"),
        (lambda: lte.Problem(lte.SIS(), [0, np.nan, 0]), "u0 is NaN at index 1"),
        (lambda: lte.Problem(lte.SIS(), 0.5, lte.Dirichlet(0, 2)), "right Dirichlet"),
        (lambda: lte.Problem(lte.SIS(), 0.5, "periodic"), "boundary must be"),
        (lambda: lte.Problem(lte.SIS(), 0.5, length=0), "length must be greater than 0"),
        (lambda: lte.Problem(lte.SIS(), "sin(y)"), "u0: .*unknown name 'y'"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_initial_fields():
    def u0(problem):
        return np.asarray(lte.discretize(problem, n=4).u0)

    np.testing.assert_allclose(u0(lte.presets.allen_cahn()), [0, 1, 0, -1, 0], atol=1e-6)
    np.testing.assert_allclose(u0(lte.presets.sis())[::2], [0.5, 1, 0.5])
    np.testing.assert_allclose(u0(lte.presets.nagumo(printed_u0=True))[::2], [0.5, 0.75, 0.5])
    ends = lte.Dirichlet(0, 1)
    assert u0(lte.Problem(lte.SIS(), [7, 0.25, 0.25, 0.25, 7], ends)).tolist() == [
        0,
        *[0.25] * 3,
        1,
    ]
    assert u0(lte.Problem(lte.SIS(), "x/2", lte.Periodic(), 2)).tolist() == [0, 0.25, 0.5, 0.75]
    assert u0(lte.Problem(lte.SIS(), lambda x: jnp.sin(jnp.pi * x), lte.Neumann())).min() == 0


@pytest.mark.parametrize(
    ("diffusion", "bounds", "kind"),
    [
        ("0.3", (-np.inf, np.inf), "additive"),
        ("2 + 1e-9 tanh(u)", (-np.inf, np.inf), "tabulated"),
        ("3(0.7 - u)", (-np.inf, 0.7), "linear"),
        ("u/(1 + 1e-12 u)", (0, np.inf), "tabulated"),
        ("(2u + 0.6)^0.5", (-0.3, np.inf), "square-root"),
        (lambda u: jnp.exp(jnp.log(-u) / 2), (-np.inf, 0), "square-root"),
        ("sqrt(0.25 - (u - 0.5)^2)", (0, 1), "wright-fisher"),
        (lambda u: jnp.sqrt(u - 0.1) * jnp.sqrt(0.7 - u) / 3, (0.1, 0.7), "wright-fisher"),
        ("sin(acos(u))", (-1, 1), "wright-fisher"),
        ("u - u^2", (0, 1), "quadratic"),
    ],
)
def test_the_noise_law_is_recognised_however_it_is_spelled(diffusion, bounds, kind):
    assert (
        cases.analysis_of(lte.CustomModel("0", diffusion, bounds), np.clip(0.5, *bounds)).noise_kind
        == kind
    )


def test_an_infinite_bound_needs_a_boundary():
    with pytest.raises(ValueError, match="boundary must be given"):
        lte.Problem(lte.CustomModel("0", "u", (0, np.inf)), 1.0)
