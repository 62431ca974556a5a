import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlte._expression.facts import may_jump, polynomial_degree
from jaxlte._expression.staging import stage

SCALAR, VECTOR = jax.ShapeDtypeStruct((), "float32"), jax.ShapeDtypeStruct((5,), "float32")


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda u: u * (1 - u) / 3, 2),
        (lambda u: jnp.exp(2.0) * (u - u**3), 3),
        (lambda u: jnp.square(u) * u**2.0, 4),
        (lambda u: u / (1 + u), np.inf),
        (lambda u: jnp.where(u > 0, u, 0), np.inf),
        (lambda u: u.astype(int).astype(float) * u, np.inf),
    ],
)
def test_polynomial_degree(function, degree):
    assert polynomial_degree(stage(function, SCALAR)) == degree


@pytest.mark.parametrize(
    "function", [jnp.var, jnp.abs, jnp.max, jnp.median, jax.nn.relu, jax.nn.softmax, jnp.trapezoid]
)
def test_continuous_functions_are_recognised(function):
    assert not may_jump(stage(function, VECTOR))


@pytest.mark.parametrize(
    "function", [lambda u: u > 0, jnp.sign, jnp.argmax, jnp.round, lambda u: u.astype(int)]
)
def test_jumps_are_recognised(function):
    assert may_jump(stage(function, VECTOR))


def test_programs_are_equal_only_if_they_compute_the_same():
    def program(function):
        return stage(function, VECTOR).program

    def reordered(u):
        jnp.cos(u)
        return 3 * u**0.5

    assert program(lambda u: 2 * u**0.5) == program(reordered)
    for other in lambda u: 2 * u**0.500001, lambda u: 2 + u**0.5, lambda u: 0 * u**0.5:
        assert program(lambda u: 2 * u**0.5) != program(other)


def test_functions_with_the_same_values_and_other_derivatives_differ():
    @jax.custom_jvp
    def frozen(u):
        return u

    frozen.defjvp(lambda primals, tangents: (primals[0], 0 * tangents[0]))
    slope = jax.jit(lambda function: jax.grad(lambda u: function(u).sum())(jnp.ones(5))[0])
    plain, ruled = (stage(lambda u: 2 * f(u), VECTOR) for f in (lambda u: u, frozen))  # noqa: B023
    assert (slope(plain), slope(ruled)) == (2, 0)


def test_constants_inside_a_jit_tell_programs_apart():
    def weighted(last):
        weights = np.array([1, 1, 1, 1, last], "float32")
        return stage(lambda u: jax.jit(lambda u: weights * u)(u), VECTOR)

    first, second = weighted(1), weighted(2)
    run = jax.jit(lambda function: function(jnp.ones(5))[-1])
    assert (run(first), run(second)) == (1, 2)
