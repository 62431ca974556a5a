"""A scan over the length of the box."""

import math

import jax
import numpy as np
import pytest

import jaxlte as lte

pytestmark = pytest.mark.usefixtures("unoptimised")

MODEL = lte.CustomModel("u", "u", (0, math.inf), noise=0)


def middle(problem, lengths):
    options = {"n": 32, "samples": 2, "key": jax.random.key(0)}
    return lte.scan(problem, lambda u: u[16], {"length": lengths}, **options).mean[:, 0]


def test_a_patch_below_the_critical_size_empties():
    hump = lte.Gridded(np.sin(np.linspace(0, np.pi, 33)).clip(0))
    lengths = np.array([2, np.pi, 5])
    found = middle(lte.Problem(MODEL, hump, lte.Dirichlet(0)), lengths)
    np.testing.assert_allclose(found, np.exp(1 - (np.pi / lengths) ** 2), rtol=0.01)


def test_what_has_no_single_length_is_refused():
    with pytest.raises(ValueError, match="at length = -1"):
        middle(lte.Problem(MODEL, 1.0, lte.Neumann()), [1, -1])
    with pytest.raises(ValueError, match="mask"):
        middle(lte.Problem(MODEL, 1.0, lte.Neumann(), mask="x < 0.7"), [1, 2])
    with pytest.raises(ValueError, match="not one number"):
        middle(lte.Problem(MODEL, 1.0, lte.Neumann(), length=(1, 1)), [1, 2])


def test_a_field_is_warned_of_as_the_result_has_one_grid():
    problem, over = lte.Problem(MODEL, 1.0, lte.Neumann()), {"length": [1, 2]}
    with pytest.warns(UserWarning, match="those of the first length"):
        lte.scan(problem, lambda u: u, over, n=4, samples=2, key=jax.random.key(0))
