"""Random models: their units do not matter, and with the options left out they are right."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxlte as lte

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

# In terms of w = u / U and s = t / T, so that one program serves all units.
DRIFTS = [
    "a w(1 - w)",
    "a w(1 - w)(w - b/4)",
    "b - a w",
    "b/2 - a w/(0.5 + w)",
    "(a + b sin(3s))w - w^2",
    "a(1 < s < 1.3) - b w",
    "-a w - b",
]
NOISES = {"sqrt(u/U)": (0, np.inf), "w": (0, np.inf), "w(1 - w)": (0, 1)}
rates = st.sampled_from([0.3, 0.7, 1.0, 1.9])
models = st.fixed_dictionaries(
    {
        "drift": st.sampled_from(DRIFTS),
        "shape": st.sampled_from(sorted(NOISES)),
        "a": rates,
        "b": rates,
        "noise": st.sampled_from([0, 0.3, 0.8]),
        "length": st.sampled_from([2, 7, 30, 200]),
        "u0": st.sampled_from(["0.4", "0.5 + 0.3cos(pi y)", "0.9(y < 0.3)"]),
        "wall": st.sampled_from([None, 0.0, 0.7]),
    }
)
units = st.integers(-90, 90).map(lambda k: 10 ** (k / 10))
# Each example compiles, so a failure is not shrunk.
few = settings(max_examples=16, phases=[Phase.generate])


def is_valid(case):
    is_bounded = np.isfinite(NOISES[case["shape"]][1])
    return case["drift"] in DRIFTS[: 2 if is_bounded else -1]


def outcome(case, u=1.0, x=1.0, t=1.0, **options):
    """The mean, its standard error, the steps and the warnings; or the gist of a refusal."""

    def written(formula):
        return re.sub(r"\bs\b|(?<=3)s", "(t/T)", formula.replace("w", "(u/U)"))

    params = {"a": case["a"], "b": case["b"], "U": u, "T": t}
    bounds, length = u * np.array(NOISES[case["shape"]]), case["length"] * x
    wall = lte.Neumann() if case["wall"] is None else lte.Dirichlet(case["wall"] * u)
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        try:
            drift, shape = f"(U/T)({written(case['drift'])})", f"U({written(case['shape'])})"
            model = lte.CustomModel(drift, shape, bounds, case["noise"] * (x / t) ** 0.5, params)
            u0 = f"{u!r}({case['u0'].replace('y', f'(x/{length!r})')})"
            problem = lte.Problem(model, u0, wall, length, x**2 / t)
            estimate = lte.expectation(
                problem, jnp.mean, n=16, t1=4 * t, key=jax.random.key(0), **options
            )
        except ValueError as error:
            return re.split(r"\d", str(error))[0]
    said = sorted(re.split(r"\d", str(warning.message))[0] for warning in record)
    return float(estimate.mean[0]) / u, float(estimate.stderr[0]) / u, estimate.stats["steps"], said


@few
@given(models, units, units, units)
def test_a_rescaled_model_has_the_same_answer_or_refusal(case, u, x, t):
    plain, scaled = outcome(case, samples=64), outcome(case, u, x, t, samples=64)
    if isinstance(plain, str):
        assert scaled == plain and "pushes paths out" in plain
        return
    assert scaled[3] == plain[3] and scaled[2] == pytest.approx(plain[2], rel=0.15, abs=1)
    assert scaled[0] == pytest.approx(plain[0], rel=0.01, abs=4.5 * np.hypot(plain[1], scaled[1]))


@few
@given(models.filter(is_valid), st.booleans())
def test_default_options_agree_with_a_fine_run_or_warn(case, is_matched):
    mean, stderr, steps, said = outcome(
        case, samples=1024, scheme="matched" if is_matched else "lte"
    )
    fine = outcome(case, samples=1024, scheme="strang", dt=0.1 / np.ceil(steps / 4))
    error = abs(mean - fine[0]) - 4.5 * np.hypot(stderr, fine[1])
    assert error <= 0.03 * fine[0] or any("dt" in message for message in said)
