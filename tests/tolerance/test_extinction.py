"""The chance that a narrow bump dies out."""

import math

import jax
import pytest

import jaxlte as lte


@pytest.mark.slow
@pytest.mark.parametrize("u0", ["2 exp(-(x - 5)^2 / 0.02)", "2.5066 (abs(x - 5) < 0.1)"])
def test_it_needs_no_grid_that_shows_the_bump(u0):
    """The mass is Feller's diffusion, whatever its shape."""
    problem = lte.Problem(lte.CustomModel("0.5 u", "sqrt(u)", (0, math.inf)), u0, lte.Neumann(), 10)
    answer = lte.solve(
        problem, lambda u, grid: grid.integral(u) == 0, t1=2, tolerance=0.015, key=jax.random.key(0)
    )
    truth = math.exp(-0.50132 / -math.expm1(-1))
    assert abs(answer.mean[0] - truth) <= answer.error[0] <= 0.015
    assert answer.settings["n"] <= 64
