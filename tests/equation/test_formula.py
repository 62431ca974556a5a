import contextlib

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxlte._equation.formula import MAX_DEPTH, MAX_LENGTH, Formula


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("u^2 + u**2", 0.5),
        ("-u^2", -0.25),
        ("2^3^2", 512),
        ("2^-1 - -u", 1),
        ("1 - 2 - 3 + 8/4/2", -3),
        ("(u - 1)^3", -0.125),
        ("sin(pi*u) * k", 3),
        ("max(u, 1e-1) + min(.25, u) + ln(e)", 1.75),
        ("+".join(["1"] * 500), 500),
    ],
)
def test_values(text, expected):
    value = Formula("f", text, "u", ["k"])(jnp.array([0.5]), {"k": 3.0})
    np.testing.assert_allclose(value, [expected], rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "position"),
    [
        ("__import__('os')", 1),
        ("u.real", 2),
        ("u[0]", 2),
        ("2u", 2),
        ("u * (1 - u", 11),
        ("u + v", 5),
        ("open(u)", 1),
        ("sin u", 5),
        ("sin(u, u)", 6),
        ("u if u else u", 3),
        ("1e999", 1),
        ("", 1),
        ("(" * 400 + "u" + ")" * 400, MAX_DEPTH + 1),
        ("-" * 900 + "u", MAX_DEPTH + 1),
        ("u" + "+u" * 600, MAX_LENGTH + 1),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals_give_the_position(text, position):
    with pytest.raises(ValueError, match=rf"^drift: .*position {position}\b"):
        Formula("drift", text, "u")


@settings(max_examples=200)
@given(st.text("u1.e()+-*/^, sin_'[²", max_size=12))
def test_any_text_is_refused_or_evaluates(text):
    formula = None
    with contextlib.suppress(ValueError):
        formula = Formula("f", text, "u")
    assert formula is None or formula(jnp.ones(2)).shape == (2,)
