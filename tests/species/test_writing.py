"""How a model of several species is written, and what is refused."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlte as lte
from jaxlte._analysis.posed import pose
from jaxlte._formulas.formula import Formula
from jaxlte._formulas.typed_equations import parse_equations

pytestmark = pytest.mark.usefixtures("unoptimised")

HALF, LINE = (0, math.inf), (-math.inf, math.inf)
RATES = {"b": 2, "g": 1, "N": 10}
SIR = """
    dS = -b S I dt - sqrt(b S I / N) dW1
    dI = (b S I - g I) dt + sqrt(b S I / N) dW1 + sqrt(g I / N) dW2
"""
STATE = np.array([0.6, 0.3])


def meeting(u, p):
    return jnp.sqrt(p["b"] * u[0] * u[1] / p["N"]) * jnp.array([-1.0, 1.0])


@pytest.mark.parametrize(
    "build",
    [
        lambda: lte.Coupled.parse(SIR, HALF, RATES),
        lambda: lte.Coupled.parse(
            "\ufeff# rates\r\nb = 4/2; g = 7\r\nN = 1e1\r\nc = b*S*I  # contacts\r\n"
            "dS = −c·dt − √(c/N) * dW₁\r\n"
            "dI = I (b S dt - g dt) +\r\n  dW_1 (c/N)^0.5\r\n  + sqrt(g I/N) dW2",
            HALF,
            {"g": 1},
        ),
        lambda: lte.Coupled(
            {"S": "-b S I", "I": "b S I - g I"},
            [{"I": "sqrt(b S I/N)", "S": "-sqrt(b S I/N)"}, {"I": "sqrt(g I/N)"}],
            {"I": HALF, "S": HALF},
            RATES,
        ),
        lambda: lte.Coupled(
            lambda u, p: [-p["b"] * u[0] * u[1], (p["b"] * u[0] - p["g"]) * u[1]],
            [meeting, {"I": lambda u, p: jnp.sqrt(p["g"] * u[1] / p["N"])}],
            HALF,
            RATES,
            species=["S", "I"],
        ),
    ],
    ids=["typed", "pasted", "dicts", "functions"],
)
def test_every_spelling_gives_the_same_model(build):
    model = build()
    assert model.species == ("S", "I") and model.bounds == {"S": HALF, "I": HALF}
    np.testing.assert_allclose(model.drift(STATE), [-0.36, 0.06], rtol=1e-5)
    expected = [[-(0.036**0.5), 0.036**0.5], [0, 0.03**0.5]]
    np.testing.assert_allclose(model.diffusion(STATE), expected, rtol=1e-5)
    posed = pose(lte.Problem(model, STATE, lte.Neumann()), 4, (0.0, 1.0))
    assert posed.analysis.noise_kind == "wright-fisher, square-root"


_FACTORS = st.sampled_from(["2", "a", "(a - 3)", "a/4", "a^2", "1e-1", "exp(-a)", "√a"])
_TERMS = st.tuples(st.sampled_from("+-"), _FACTORS, st.sampled_from(["dt", "dW", "dW2"]))


@given(st.lists(_TERMS, min_size=1, max_size=5), st.sampled_from([" ", "*", " * "]), _FACTORS)
def test_the_parts_of_an_equation_add_up_to_it(terms, times, outer):
    inner = " ".join(f"{sign} {factor}{times}{step}" for sign, factor, step in terms)
    typed = parse_equations(f"da = {outer}*({inner}) + a dt", ())
    parts = {"dt": typed.drift["a"], **{f"d{k}": own["a"] for k, own in typed.noises.items()}}

    def value(text):
        return float(Formula("", text, "a").of({"a": 0.7}))

    for step, text in parts.items():
        own = sum(value(sign + factor) for sign, factor, name in terms if name == step)
        assert value(text) == pytest.approx(value(outer) * own + 0.7 * (step == "dt"), abs=1e-5)
    assert set(parts) == {"dt", *(step for *_, step in terms)}


def test_the_arguments_of_a_function_are_no_factor():
    text = "dN(t) = -b(t) f(N) dt + 0.1 N(x, t) dB(t); b(t) = 2 + cos(t); f(N) = N(1 + N)"
    typed = parse_equations(text, ())
    assert typed.drift["N"].split() == ["-(2", "+", "cos(t))", "(N(1", "+", "N))"]
    assert typed.noises == {"B": {"N": "0.1 N"}}


def test_two_spellings_of_one_noise_add_up():
    assert parse_equations("dX = dW_1 + 2 dW1", ()).noises == {"W1": {"X": "1 + 2"}}


@pytest.mark.parametrize(
    ("text", "bounds", "message"),
    [
        ("dS = -bta S dt", HALF, "Did you mean 'beta'"),
        ("dS = -SI dt; dI = S I dt", HALF, "Did you mean 'S I'"),
        ("dS = 1 - S dt", HALF, "the term '1' of dS has no dt"),
        ("dS = 1 - S", HALF, r"write dS = \(1 - S\) dt"),
        ("dS = sqrt(S dt)", HALF, "multiple of one dt or dW"),
        ("dS = S/-dt", HALF, "multiple of one dt or dW"),
        ("dS = S dt\nk = 2\n- 3 S dt", HALF, "k = 2 - 3 S dt has a dt"),
        ("dA = A^(1 - (B > 20)/2) dW; dB = B dt", HALF, "not a function of A times"),
        ("dA = -A dW; dB = (C < 50) A dW; dC = dt", {"A": HALF, "B": LINE, "C": HALF}, "together"),
        ("dS = S dt dW", HALF, "multiple of one dt or dW"),
        ("dS/dt = S dW", HALF, "has dW on its right"),
        ("dS = (Δ S) dt", HALF, "give Problem the diffusivity of S"),
        ("dS = S dt; dS = S dW", HALF, "defined twice"),
        ("dS = S dt; dR = -dS + 0 dt", HALF, "S is a species"),
        ("dS = S dt\nS dW", HALF, "begin a line that continues"),
        ("dx = x dt", HALF, "cannot be called x"),
        ("dbeta = dt", HALF, "both a species and a key of params"),
        ("dS/dt = beta(x) S", HALF, r"beta\(x\) reads two ways"),
        ("dS/dt = -f(S) S; f = 1/(1 + S)", HALF, r"f\(S\) reads two ways"),
        ("dS/dt = -S(t - 1)", HALF, "looks like a delay"),
        ("dS/dt = e S", HALF, "reads e, which is not among the params"),
        ("dS = S ∘ dW", HALF, "Stratonovich"),
        ("dp = sqrt(p(1-p)) dW; dq = -sqrt(p(1-p)) dW", (0, 1), r"write it with q\*p"),
        ("# nothing", HALF, "there is no equation"),
        ("dS = S dt; dI = I dt", {"S": HALF}, "bounds leaves out I"),
        ("dS = S dt; dI = I dt", {"S": HALF, "i": HALF}, "Did you mean 'I'"),
        ("dS = S dt; dI = I dt", {"S": HALF, "I": (1, 0)}, "for I, bounds .* wrong order"),
        ("du = (u - beta v) dt; dv = v dt", HALF, "drift of u points outward .* term '- beta v'"),
        ("du = (1e-9 - 1e-20 v) dt; dv = 0 dt", HALF, "drift of u points outward"),
        ("du = v dt; dv = 0 dt", (0, 1), "drift of u points outward through its bound 1"),
        (
            "dI = -sqrt(I) dW; dR = sqrt(I) dW",
            HALF,
            r"on R, 'sqrt\(I\)', would push R .* jaxlte.Reactions",
        ),
        ("du = dW; dv = u dt", HALF, "noise W on u, '1', .* does not vanish"),
        ("du = v u^0.7 dW; dv = 0 dt", HALF, "noise W on u.* vanishes too slowly"),
        ("du = sqrt(u + u^2 v) dW; dv = 0 dt", HALF, "Give each event a noise of its own"),
        ("du = sqrt(u v) dW; dv = sqrt(u v) dW", HALF, "moves u and v together"),
        ("du = sqrt(u) dW; dv = v dW", HALF, "moves u and v together"),
        ("du = -u v^2 dW; dv = u v^2 dW", HALF, "moves u and v together"),
        ("du = u v dW; dv = u dW", HALF, "would push v"),
        ("du = -u v dW; dv = u v dW", {"u": HALF, "v": (0, 1)}, r"Give v the bounds \(0, inf\)"),
    ],
)
def test_a_faulty_model_is_refused_with_its_cause(text, bounds, message):
    with pytest.raises(ValueError, match=message):
        lte.Coupled.parse(text, bounds, {"beta": 2})


@pytest.mark.parametrize(
    ("arguments", "species", "message"),
    [
        ((lambda u: u, None), None, "give species"),
        ((lambda u: u[:2], None), 3, "one number for each of the 3 species"),
        ((lambda u: np.sin(u), None), 2, "cannot be traced"),
        ((lambda u: u * np.random.rand(), None), 2, "other numbers at each call"),
        (({"a": "a", "b": "b"}, {"a": "a", "b": "b"}), None, "whether its species share"),
        (({"a": "a", "b": "b"}, [{"B": "b"}]), None, "Did you mean 'b'"),
        (({"a": "a", "b": "b"}, "sqrt(a)"), None, "one formula for all species"),
        (({"a": "a"}, None), ["a", "b"], "drift leaves out b"),
    ],
)
def test_faulty_arguments_are_refused(arguments, species, message):
    with pytest.raises(ValueError, match=message):
        lte.Coupled(*arguments, HALF, species=species)


ALLELES = "dp = -sqrt(p q) dW; dq = sqrt(p q) dW"


@pytest.mark.parametrize(
    ("text", "bounds", "options", "message"),
    [
        (SIR, HALF, {"u0": {"S": 1}}, "u0 leaves out I"),
        (SIR, HALF, {"u0": {"S": 1, "I": -1}}, "for I, u0 is -1"),
        (SIR, HALF, {"u0": {"S": 1, "I": "x - 0.5"}}, "for I, u0 is -0.5"),
        (SIR, HALF, {"u0": np.ones((3, 5))}, "there are 2 species"),
        (SIR, HALF, {"diffusivity": {"S": 1, "I": -1}}, "for I, diffusivity must be at least 0"),
        (SIR, HALF, {"boundary": {"S": lte.Periodic(), "I": lte.Neumann()}}, "for all or none"),
        (SIR, HALF, {"boundary": None}, "boundary must be given"),
        (SIR, HALF, {"correlation": lte.Matern(1)}, "cannot be correlated.* leaves out W1"),
        (SIR, HALF, {"correlation": [None]}, "a list of 2"),
        ("du = (x - 0.5) dt", HALF, {}, "points outward .* x = 0"),
        ("du = u/v dt; dv = v dt", HALF, {"u0": [1, 0]}, "drift of u is not finite"),
        (ALLELES, (0, 1), {"u0": 0.6}, "in u0 they add up to 1.2"),
        (
            ALLELES,
            (0, 1),
            {"diffusivity": [1, 2]},
            "diffusivities, velocities or boundaries differ",
        ),
        (ALLELES, (0, 1), {"boundary": lte.Dirichlet(0.7)}, "they add up to 1.4"),
    ],
)
def test_a_faulty_problem_is_refused(text, bounds, options, message):
    model = lte.Coupled.parse(text, bounds, RATES)
    with pytest.raises(ValueError, match=message):
        pose(lte.Problem(model, **{"u0": 0.3, "boundary": lte.Neumann()} | options), 4, (0.0, 1.0))


def test_u0_may_be_given_in_many_ways():
    model, xs = lte.Coupled.parse(SIR, HALF, RATES), np.linspace(0, 1, 5)
    expected = np.array([np.ones(5), xs])
    for u0 in (
        {"I": "x", "S": 1},
        [1, "x"],
        expected,
        {"S": np.ones(5), "I": lte.Gridded([0, 1])},
        lambda x: jnp.stack([jnp.ones_like(x), x]),
    ):
        posed = pose(lte.Problem(model, u0, lte.Neumann()), 4, (0.0, 1.0))
        np.testing.assert_allclose(posed.u0, expected, atol=1e-7)


def test_a_lattice_model_is_told_from_one_with_a_limit(key):
    problem = lte.Problem(lte.Coupled.parse(SIR, HALF, RATES), 1, lte.Neumann(), 1, [0, 1])
    with pytest.raises(ValueError, match="on a species that does not diffuse"):
        lte.solve(problem, lambda u, grid: grid.mean(u), tolerance=0.1, key=key)


@pytest.mark.parametrize("name", ["Sé", "Se\u0301", "Füchse", "зайцы", "兔"])
def test_a_name_may_have_any_letters(name, key, tmp_path):
    model = lte.Coupled.parse(f"débit = 2; d{name} = -débit {name}² dt", (0, np.inf))
    problem = lte.Problem(model, {name: 1.0}, lte.Periodic())
    lte.simulate(problem, n=2, t1=0.5, samples=1, key=key, out=tmp_path / "run.nc")
    again = lte.repeat(lte.load(tmp_path / "run.nc"))
    assert again.species == (name,)
    np.testing.assert_allclose(again.us, 0.5, rtol=0.01)
