"""Which Python functions are taken as functions of one number."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

import jaxlte as lte
from jaxlte._expression.magnitude import magnitude
from jaxlte._models.field_checks import checked_in_u

ONE, THREE = np.array([2.0]), np.array([1.0, 2.0, 3.0])
IN, OUT = np.ones((3, 1)), np.ones((1, 3))


def check(drift, params=None):
    checked_in_u("drift", drift, params)


def newton(u):
    def step(state):
        change = (state[0] ** 3 + state[0] - u) / (3 * state[0] ** 2 + 1)
        return state[0] - change, jnp.max(abs(change))

    return lax.while_loop(lambda state: state[1] > 1e-6, step, (u, 1.0))[0]


@pytest.mark.parametrize(
    "drift",
    [
        lambda u, p: p[0] * u * (1 - jnp.mean(u)),
        lambda u, p: u * (1 - jnp.mean(u / p[0])),
        lambda u, p: u * (1 - jnp.mean(u.reshape(-1, 1))),
        lambda u, p: u * (1 - jnp.mean(u[None])),
        lambda u, p: u * (1 - jnp.max(u[None], axis=-1)[0]),
        lambda u, p: u * (1 - jnp.mean(jnp.where(u > 0, u, 0))),
        lambda u, p: u * (1 - jnp.mean(jnp.interp(u, THREE, THREE))),
        lambda u, p: lax.cond(p[0] > 0, lambda: u * (1 - jnp.mean(u)), lambda: u),
        lambda u, p: lax.cond(u.mean() > 0, lambda: -u, lambda: u),
        lambda u, p: jax.checkpoint(lambda v: v * (1 - v.mean()))(u),
        lambda u, p: lax.fori_loop(0, 2, lambda _, v: v - v.mean(), u),
        lambda u, p: lax.while_loop(lambda v: v.min() > 9, lambda v: v / v.sum(), u),
        lambda u, p: -u / u.size,
        lambda u, p: -u / jnp.sqrt(u.size),
        lambda u, p: u / len(jnp.atleast_1d(u)),
        lambda u, p: u / jnp.ones_like(u).sum(),
        lambda u, p: u / len(u),
        lambda u, p: u[0],
        lambda u, p: u[0, 1] - u,
        lambda u, p: jnp.gradient(u),
        lambda u, p: u - u.mean(axis=0),
    ],
)
def test_what_needs_the_field_is_refused(drift):
    with pytest.raises(ValueError, match=r"drift .* sees one node at a time"):
        check(drift, ONE)


@pytest.mark.parametrize(
    "drift",
    [
        lambda u: u * (1 - jnp.mean(u / ONE)),
        lambda u: jnp.sum(jnp.array([u**2])),
        lambda u: u * (1 - jnp.mean(u)) * jnp.sum(THREE * u**THREE),
    ],
)
def test_a_doubtful_sum_warns(drift):
    with pytest.warns(UserWarning, match="seems to sum"):
        check(drift)


@pytest.mark.parametrize(
    "drift",
    [
        lambda u: jnp.polyval(THREE, u),
        lambda u: jnp.polyval(ONE, u),
        lambda u: jnp.interp(u, THREE, THREE),
        lambda u: jnp.sum(THREE * u**THREE),
        lambda u: jnp.sum(THREE * u[..., None] ** THREE, axis=-1),
        lambda u: jnp.max(jnp.array([u, 0.1])),
        lambda u: jnp.mean(jnp.array([u, 1 - u])),
        lambda u: jnp.sum(u[None], axis=0),
        lambda u: jnp.atleast_1d(u)[-1],
        lambda u: (ONE * u)[0],
        lambda u: jnp.sum(OUT @ jnp.tanh(IN @ u[None])),
        lambda u: (OUT @ jnp.tanh(IN @ jnp.atleast_1d(u) + THREE) + ONE).sum(),
        lambda u: (jnp.tanh(u.reshape(-1, 1) @ OUT + OUT) @ IN + ONE[None]).mean(),
        lambda u: jax.vmap(jnp.sin)(jnp.atleast_1d(u)).reshape(u.shape),
        lambda u: lax.map(jnp.sin, u.ravel()).reshape(u.shape),
        jax.grad(lambda u: jnp.sum(THREE * u**THREE) + u**2),
        lambda u: u * jax.random.normal(jax.random.key(0), u.shape),
        lambda u: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(u.shape, u.dtype), u),
        lambda u: eqx.error_if(u, u < 0, "negative"),
        jax.nn.softplus,
        newton,
    ],
)
def test_functions_of_one_number_pass(drift):
    check(drift)


@pytest.mark.parametrize("width", [1, 4])
def test_networks_pass(width, key):
    network = eqx.nn.MLP(1, 1, width, 2, jnp.tanh, key=key)
    check(lambda u: network(u[None])[0])
    check(lambda u: network(jnp.atleast_1d(u)).sum())
    check(jax.grad(lambda u: network(u[None]).sum()))


def test_a_bad_index_into_params_is_not_put_down_to_u():
    with pytest.raises(ValueError, match=r"calling drift\(u, params\) failed"):
        check(lambda u, p: p[1] * u, [1.0])


@pytest.mark.parametrize(
    "drift", [lambda u: np.random.normal() * u, lambda u: jnp.polyval(np.random.rand(3), u)]
)
def test_a_random_drift_is_refused(drift):
    with pytest.raises(ValueError, match="Randomness belongs in the diffusion"):
        lte.CustomModel(drift, "u", (0, np.inf))


@pytest.mark.slow
@pytest.mark.parametrize(
    "factor",
    [
        lambda u: special.betainc(2.0, 3.0, u),
        lambda u: stats.beta.cdf(u, 2.0, 3.0),
        lambda u: special.zeta(2.0, 1 + u),
    ],
)
def test_a_drift_needs_a_derivative_by_u_only(factor):
    lte.CustomModel(lambda u: u * (1 - u) * factor(u), "u(1-u)", (0, 1))


@pytest.mark.slow
def test_rounding_is_followed_through_complex_numbers(float64):
    def sine(u):
        return jnp.imag(jnp.exp(1j * jnp.pi * jnp.asarray(u, complex)))

    lte.CustomModel(sine, sine, (0, 1))
    assert magnitude(sine, 1.0) > 1 and magnitude(sine, 1e-20) < 1e-18
    with pytest.raises(ValueError, match="pushes paths out"):
        lte.CustomModel(lambda u: sine(u) + 1e-3, sine, (0, 1))
