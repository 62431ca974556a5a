import contextlib

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxlte._formulas.formula import MAX_DEPTH, MAX_LENGTH, Formula


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("u^2 + u**2", 0.5),
        ("-u^2", -0.25),
        ("2u(1-u)", 0.5),
        ("k u (1-u)", 0.75),
        ("u^2(1-u)", 0.125),
        ("u−u³", 0.375),
        ("u⁻²·(1−u)", 2),
        ("sin(2πu/2)\u00a0+\u2009√4", 3),
        ("u.*(1-u)./u.^2 + 2.*u + 1e−1", 2.1),
        ("np.exp(0) + numpy.cos(jnp.pi) + math.e", np.e),
        ("(u < 1) + 2(u >= 0.5) + 4(u ≠ 0.5) + 8(0.6 < u < 1)", 3),
        ("where((u > 0) & (u > 1), 1, 2) + (u > 1 | u == 0.5)", 3),
        ("heaviside(u) + heaviside(0) + heaviside(0, 2) + sech(u)", 3.5 + 1 / np.cosh(0.5)),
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
        ("1/2u", 4),
        ("1/k (1-u)", 5),
        ("2 3", 3),
        ("1 000", 3),
        ("u 2", 3),
        ("e^2u", 4),
        ("e^-u(1-u)", 5),
        ("√2u", 3),
        ("2e -3", 2),
        ("u²³^2", 4),
        ("os.system(u)", 1),
        ("np.load(u)", 1),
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
        Formula("drift", text, "u", ["k"])


@settings(max_examples=200)
@given(st.text("u1.e()+-*/^, sin_'[²√<=&π−", max_size=12))
def test_any_text_is_refused_or_evaluates(text):
    formula = None
    with contextlib.suppress(ValueError):
        formula = Formula("f", text, "u")
    assert formula is None or formula(jnp.ones(2)).shape == (2,)


SPELLINGS = {"+": ["+"], "-": ["-", "−"], "*": ["*", ".*", "·", "", " "], "/": ["/", "./", "÷"]}


def combined(parts):
    (left, a), (right, b), (symbol, spelling), space = parts
    value = {"+": a + b, "-": a - b, "*": a * b, "/": a / (1 + b * b)}[symbol]
    right = f"1+({right})²" if symbol == "/" else right
    return f"({left}){space}{spelling}{space}({right})", value


TREES = st.recursive(
    st.sampled_from([("u", 0.5), ("2", 2.0), ("π", np.pi), ("3u", 1.5), ("u²", 0.25)]),
    lambda inner: (
        st.tuples(
            inner,
            inner,
            st.sampled_from([(s, each) for s, spelled in SPELLINGS.items() for each in spelled]),
            st.sampled_from(["", " ", "\u202f"]),
        ).map(combined)
        | inner.map(lambda pair: (f"np.tanh({pair[0]})", np.tanh(pair[1])))
    ),
    max_leaves=6,
)


@settings(max_examples=200)
@given(TREES)
def test_any_spelling_of_a_tree_has_its_value(tree):
    assert Formula("f", tree[0], "u")(jnp.array(0.5)) == pytest.approx(tree[1], 1e-4, 1e-5)


def test_a_parameter_still_hides_a_new_function():
    assert Formula("f", "sech*u + where", "u", ["sech", "where"])(1.0, {"sech": 2, "where": 3}) == 5
