"""What samples alone would miss in a model, and the advice of its refusals."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlte as lte
from tests.support.statistics import assert_within_error

pytestmark = pytest.mark.usefixtures("unoptimised")

LINE, HALF_LINE, UNIT = (-np.inf, np.inf), (0, np.inf), (0, 1)
SIR = """
    N = S + I + R
    dS = -2 S I / N dt - {0} dW1
    dI = (2 S I / N - I) dt + {0} dW1 - sqrt(I) dW2
    dR = I dt + sqrt(I) dW2
"""
FREE_R = {"S": HALF_LINE, "I": HALF_LINE, "R": LINE}


def alone(drift, diffusion, bounds):
    return lte.CustomModel(drift, diffusion, bounds)


def as_species(drift, diffusion, bounds):
    noise = diffusion if isinstance(diffusion, str) else lambda u: diffusion(u[0])
    return lte.Coupled({"u": drift}, [{"u": noise}], bounds)


def ring(model, u0=0.5):
    return lte.Problem(model, u0, lte.Periodic(), length=8)


def ends(model, u0, key, t1=1e-3, samples=4000):
    return np.asarray(lte.simulate(ring(model, u0), n=8, t1=t1, samples=samples, key=key).us[:, 0])


@pytest.mark.parametrize("make", [alone, as_species])
@pytest.mark.parametrize(
    ("diffusion", "bounds"),
    [
        ("sqrt(u) (1 + 3 (200 < u < 220))", HALF_LINE),
        ("sqrt(u) (1 + 3 (abs(u - 200) < 1e-4))", HALF_LINE),
        ("u (1 + 3 exp(-((u - 210) / 0.001)^2))", HALF_LINE),
        ("tanh(u) (1 + (2 < u < 2.00001))", HALF_LINE),
        ("u (1 - u) (1 + (0.300001 < u < 0.300002))", UNIT),
        ("sqrt(u (1 - u)) (2 + (floor(1e5 u) == 30000))", UNIT),
        ("1 + (-3.0001 < u < -3)", LINE),
        (lambda u: u * jnp.interp(u, np.arange(3) / 1e3 + 200, np.array([1, 3, 1.0])), HALF_LINE),
    ],
)
def test_a_narrow_feature_of_a_noise_is_refused(make, diffusion, bounds):
    with pytest.raises(ValueError, match=r"not smooth|only if it is a constant times"):
        lte.Stepper(ring(make("0", diffusion, bounds)), n=8)


@pytest.mark.parametrize("make", [alone, as_species])
@pytest.mark.parametrize(
    "diffusion", ["sqrt(max(u, 0))", "where(u > 0, sqrt(abs(u)), 0)", "exp(log(u) / 2)"]
)
def test_guards_and_other_spellings_keep_their_law(key, make, diffusion):
    u = ends(make("0", diffusion, HALF_LINE), 202, key, t1=1e-5, samples=500)
    assert_within_error(u.var(), 202e-5 * np.sqrt(2 / u.size), 202e-5)


@pytest.mark.parametrize(
    "noise", ["sqrt(S I) (1 + (200 < I < 201))", "S I (1 + (5 < S - I < 5.01))"]
)
def test_a_narrow_feature_of_a_transfer_is_refused(noise):
    with pytest.raises(ValueError, match="no exact law"):
        lte.Coupled.parse(SIR.format(noise), FREE_R)


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        "dA = sqrt(A) (1 + 3 (B > 2) (B < 2.000001) (2.9 < A < 3.1)) dW; dB = 0 dt",
        "dA = A (1 + 5 exp(-((A - 3)^2 + (B - 2)^2) / 1e-4)) dW; dB = B dW",
        "g = sqrt(A B) (1 + (abs(A - 3) < 0.01) (abs(B - 2) < 0.01)); dA = g dW; dB = -g dW",
    ],
)
def test_a_feature_that_needs_two_species_stops_the_run_that_meets_it(key, text):
    model = lte.Coupled.parse(text, HALF_LINE)
    with pytest.raises(RuntimeError, match="changed its form"):
        ends(model, {"A": 3, "B": 2.0000005}, key, samples=4)
    assert ends(model, {"A": 7, "B": 0.5}, key, samples=4).std(axis=0).any()


def test_a_narrow_feature_of_a_drift_is_not_left_to_the_tables(key):
    model = alone("u (1 - u) (1 + 50 (0.300001 < u < 0.300002))", "u (1 - u)", UNIT)
    with pytest.raises(ValueError, match="not smooth"):
        lte.Stepper(ring(model), n=8, scheme="lte-exact")


@pytest.mark.parametrize("make", [alone, as_species])
@pytest.mark.parametrize(
    ("diffusion", "edge", "bounds"),
    [
        ("sqrt(u)", "below u = 0,", HALF_LINE),
        ("(u + 2)^0.5", "below u = -2,", (-2, np.inf)),
        ("sqrt(5 - u)", "above u = 5,", (-np.inf, 5)),
    ],
)
def test_a_noise_that_ends_inside_the_bounds_names_the_bound_that_works(
    make, diffusion, edge, bounds
):
    with pytest.raises(ValueError, match=f"not defined {edge}.*Make that point the bound"):
        make("0", diffusion, LINE)
    make("0", diffusion, bounds)


def test_no_bound_is_advised_away_that_the_model_needs():
    seir = "dS = -S I dt; dE = (S I - E) dt - sqrt(E) dW1; dI = (E - I) dt + {}- sqrt(I) dW2"
    with pytest.raises(ValueError, match=r"between E and I.*Reactions") as refusal:
        lte.Coupled.parse(seir.format("sqrt(E) dW1 "), HALF_LINE)
    assert "unbounded" not in str(refusal.value)
    lte.Coupled.parse(seir.format(""), HALF_LINE)


def test_all_the_bounds_that_must_go_are_named(key):
    chain = "dA = -A dt - sqrt(A) dW; dB = (A - B) dt + sqrt(A) dW; dC = B dt"
    with pytest.raises(ValueError, match="leave B and C unbounded"):
        lte.Coupled.parse(chain, HALF_LINE)
    model = lte.Coupled.parse(chain, {"A": HALF_LINE, "B": LINE, "C": LINE})
    np.testing.assert_allclose(ends(model, 1, key, samples=4).sum(axis=1), 3, rtol=1e-5)


@pytest.mark.slow
def test_a_transfer_may_divide_by_a_total_with_an_unbounded_part(key):
    model = lte.Coupled.parse(SIR.format("sqrt(2 S I / N)"), FREE_R)
    u = ends(model, {"S": 60, "I": 30, "R": 10}, key)
    np.testing.assert_allclose(u.sum(axis=1), 100, rtol=1e-5)
    for row, rate in enumerate([36, 66, 30]):
        # Transport and the drift change it by a few thousandths in this time.
        variance = u[:, row].var() / 1e-3
        assert_within_error(variance, rate * np.sqrt(2 / u[:, row].size), rate, 0.005 * rate)


@pytest.mark.parametrize("step", ["(a{0} + a{0}) / 2", "((a{0}))"])
def test_shorthands_may_stand_on_one_another(key, tmp_path, step):
    lines = [f"a{k + 1} = {step.format(k)}" for k in reversed(range(40))]
    text = "\n".join([*lines, "a0 = e", "e = r A", "dA = -a40 dt + 0.5 a40 dW"])
    problem, plain = (
        ring(lte.Coupled.parse(x, HALF_LINE, {"r": 2})) for x in (text, "dA = -r A dt + r A / 2 dW")
    )
    ours, theirs = (lte.simulate(x, n=8, t1=0.1, samples=4, key=key) for x in (problem, plain))
    np.testing.assert_allclose(ours.us, theirs.us, rtol=1e-5)
    ours.save(tmp_path / "run.nc")
    np.testing.assert_array_equal(lte.repeat(lte.load(tmp_path / "run.nc")).us, ours.us)


def test_shorthands_in_a_circle_and_an_outward_term_are_named():
    with pytest.raises(ValueError, match="defined by itself"):
        lte.Coupled.parse("a = b; b = 2 a; dA = -a dt", HALF_LINE)
    with pytest.raises(ValueError, match=re.escape("by its term '- loss'")):
        lte.Coupled({"A": "loss = 1 + A; A - loss"}, None, HALF_LINE)


@pytest.mark.slow
@pytest.mark.parametrize("in_dict", [False, True])
def test_a_module_is_params_beside_formulas(key, in_dict):
    net = eqx.nn.MLP("scalar", "scalar", 3, 1, jax.nn.softplus, key=key)
    params, of = ({"net": net, "s": 0.1}, lambda p: p["net"]) if in_dict else (net, lambda p: p)
    noise = "s {}" if in_dict else "0.1 {}"
    models = [
        lte.CustomModel(lambda u, p: u * of(p)(u), noise.format("u"), HALF_LINE, 0, params),
        lte.Coupled(
            {"A": lambda u, p: u[0] * of(p)(u[0])},
            [{"A": noise.format("A")}],
            HALF_LINE,
            params,
            noise=0,
        ),
    ]
    for model in models:
        change = ends(model, 0.5, key, samples=1) - 0.5
        np.testing.assert_allclose(change, 0.5e-3 * net(0.5), rtol=5e-3)
    with pytest.raises(ValueError, match="params must be a dict"):
        lte.CustomModel("k u", "u", HALF_LINE, params=net)
