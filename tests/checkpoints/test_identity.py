"""Any change to a function or a map makes another run, and nothing else does."""

import collections
import contextlib
import json
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._checkpoints import fingerprints
from jaxlte._core.tracing import shaped
from jaxlte._expression.staging import stage
from jaxlte._schemes.system import System
from tests.support.processes import python

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

OPTIONS = {"n": 4, "t1": 0.25, "samples": 8, "scheme": "exp"}
SIS = lte.presets.sis()
TINY = 1e-7


class AcceptedError(Exception):
    pass


@pytest.fixture
def claim(monkeypatch, tmp_path, key):
    """Makes a call up to where its folder is accepted, so that no path is computed."""

    def stop(*_):
        raise AcceptedError

    monkeypatch.setattr("jaxlte._calls.long_runs.Progress", stop)
    monkeypatch.setattr("jaxlte._studies.weak_convergence.run_tasks", stop)

    def claim(problem=SIS, fn=None, condition=None, is_sweep=False, **more):
        options = OPTIONS | {"key": key, "checkpoint": tmp_path} | more
        with contextlib.suppress(AcceptedError):
            if is_sweep:
                more.setdefault("schemes", [more.pop("scheme", "exp")])
                more.setdefault("reference_scheme", "exp")
                lte.weak_convergence(
                    problem, levels=[4], reference=8, key=key, out=tmp_path, **more
                )
            elif condition is not None:
                lte.first_passage(problem, condition, **options)
            elif fn is not None:
                lte.expectation(problem, fn, **options)
            else:
                lte.simulate(problem, **options)

    return claim


def window(x, c):
    """Nothing, but for c in a place that no sample meets."""
    return jnp.where(jnp.abs(x - 0.61234) < 1e-5, c * 0.01, 0.0)


def logistic(u, *_):
    return u * (1 - u)


def custom(drift=logistic, diffusion=logistic, **more):
    return {"problem": lte.Problem(lte.CustomModel(drift, diffusion, (0, 1), **more), 0.5)}


def sis(u0=0.5, noise=1.0, **more):
    return {"problem": lte.Problem(lte.SIS(noise), u0, **more)}


def one_node(c, size=5):
    return 0.5 + c * TINY * (np.arange(size) == 2)


def on_host(function):
    return lambda u: jax.pure_callback(function, shaped(), u, vmap_method="sequential")


def with_slope(c):
    function = jax.custom_jvp(lambda u: jnp.sin(u))
    function.defjvp(lambda u, du: (function(*u), (jnp.cos(*u) + window(*u, c)) * du[0]))
    return lambda u: function(u) * logistic(u)


class Scaled(eqx.Module):
    weights: jax.Array
    power: int = eqx.field(static=True, default=1)

    def __call__(self, u):
        return self.weights[0] * logistic(u) ** self.power


Pair = collections.namedtuple("Pair", "a b")


def stepwise(c=0, weight=1.0, label="a", is_half=False, shift=0.0):
    class Own(lte.Scheme):
        weight: float
        label: str = eqx.field(static=True)

        def step(self, system, key, u):
            u = system.diffuse_half(u) if is_half else system.diffuse(u)
            u = system.at(system.time + shift).euler_step(key, u)
            return self.weight * u + window(u, c) * system.noise * system.xs, None

    return {"scheme": Own(weight, label)}


def batched(is_half=False, share=0.5, c=0):
    class Own(lte.BatchedScheme):
        def build(self, lattice):
            return lattice.heat(half=is_half), lattice.euler()

        def advance(self, parts, keys, u, stage):
            return parts[1](keys, stage.at(parts[0], share)(u)), None

        def read(self, parts, u):
            return u + window(u, c)

    return {"scheme": Own()}


def nested(c):
    class Own(lte.Scheme):
        def step(self, system, key, u):
            return lte.Strang("split").step(system, key, u + window(u, c))

    return {"scheme": Own()}


# By the name in the refusal: the arguments, for c = 0 and for c = 1.
PROBLEMS = [
    ("drift", lambda c: custom(lambda u: logistic(u) * (1 + TINY * c))),
    ("drift", lambda c: custom(lambda u, x: logistic(u) * (1 + window(x, c)))),
    ("drift", lambda c: custom(lambda u, t: logistic(u) * (1 + window(t, c)))),
    ("drift", lambda c: custom(Scaled(jnp.array([1 + TINY * c])))),
    ("drift", lambda c: custom(with_slope(c))),
    ("diffusion", lambda c: custom(diffusion=lambda u: logistic(u) * (1 + 1e-9 * c))),
    ("params", lambda c: custom(params=Pair(one_node(c), {"map": lte.Gridded([1.0, 2.0])}))),
    ("params", lambda c: custom(params=[lte.Gridded(one_node(c))])),
    ("noise", lambda c: sis(noise=lambda t: 1 + window(t, c))),
    ("noise", lambda c: sis(noise=lambda x, t: np.cos(np.asarray(x)) + window(t, c))),
    ("u0", lambda c: sis(lambda x: 1e-9 * (1 + c) * x)),
    ("u0", lambda c: sis(lambda x: 0.5 + TINY * c * (np.asarray(x) == 0.5))),
    ("u0", lambda c: sis(lte.Gridded(one_node(c, 300)))),
    ("u0", lambda c: sis(0.5 + TINY * c)),
    ("boundary value at x\\+", lambda c: sis(boundary=lte.Dirichlet(0.5, lambda t: window(t, c)))),
    ("boundary value at x-", lambda c: sis(boundary=lte.Robin(1, lambda t: window(t, c)))),
    ("diffusivity", lambda c: sis(diffusivity=lambda x: 1 + window(x, c))),
    ("diffusivity", lambda c: sis(diffusivity=lambda x: 1 - TINY * c * np.sin(np.asarray(x)))),
    ("mask", lambda c: sis(mask=lambda x: x < 0.8 + 0.01 * c)),
    ("correlation", lambda c: sis(correlation=lambda r: jnp.exp(-r) + window(r, c))),
    ("correlation", lambda c: sis(correlation=lambda r: np.exp(-r) + 1e-9 * c * (r == 0.75))),
    ("scheme.*", lambda c: stepwise(c)),
    ("scheme.*", lambda c: stepwise(label="ab"[c])),
    ("scheme.*", lambda c: batched(is_half=bool(c))),
]
RUNS = [
    ("u0", lambda c: sis(one_node(c))),
    ("scheme", lambda c: stepwise(weight=1 + TINY * c)),
    ("scheme", lambda c: stepwise(is_half=bool(c))),
    ("scheme", lambda c: stepwise(shift=0.1 * c)),
    ("scheme", lambda c: batched(share=0.5 * c)),
    ("scheme", lambda c: batched(c=c)),
    ("scheme", nested),
    ("fn", lambda c: {"fn": lambda u: u.min() > 0.9 + 0.09 * c}),
    ("fn", lambda c: {"fn": lambda u: (u > 2).astype(int) + (u > 3 + c)}),
    ("fn", lambda c: {"fn": lambda u: u @ jnp.asarray(one_node(c))}),
    ("fn", lambda c: {"fn": lambda u: {"ab"[c]: u}}),
    ("fn", lambda c: {"fn": lambda u: [u, u] if c else (u, u)}),
    ("fn", lambda c: {"fn": lambda u: u[None] if c else u}),
    ("fn", lambda c: {"fn": lambda u: jax.lax.fori_loop(0, 2, lambda _, v: window(v, c), u)}),
    ("fn", lambda c: {"fn": lambda u: jax.lax.cond(u[0] > 2, lambda: u + c, lambda: u)}),
    ("fn", lambda c: {"fn": lambda u: u + (u > 2) * jax.random.bernoulli(jax.random.key(c))}),
    ("fn", lambda c: {"fn": on_host(lambda u: np.asarray(u.max() > 2 + c, u.dtype))}),
    ("condition", lambda c: {"condition": lambda u: (jnp.sin, jnp.cos)[c](u[2]) > 0.5}),
]
SWEEPS = [
    ("test function F", lambda c: {"test_functions": {"F": lambda u: u + window(u, c)}}),
    ("test function F", lambda c: {"test_functions": {"F": f"u > {2 + c}"}}),
    ("reference_scheme", lambda c: {"reference_scheme": stepwise(c)["scheme"]}),
]


def check(claim, name, arguments, **more):
    for _ in range(2):
        claim(**arguments(0), **more)
    with pytest.raises(ValueError, match=f"other settings: {name} differs"):
        claim(**arguments(1), **more)


@pytest.fixture(autouse=True)
def mixed_types():
    with jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.parametrize(("name", "arguments"), PROBLEMS + RUNS)
def test_a_changed_run_is_refused(claim, name, arguments):
    check(claim, name, arguments)


@pytest.mark.parametrize(("name", "arguments"), PROBLEMS + SWEEPS)
def test_a_changed_sweep_is_refused(claim, name, arguments):
    check(claim, name, arguments, is_sweep=True)


LEVEL = 0.9
SETTINGS = types.ModuleType("settings")


def is_high(u):
    return u.min() > LEVEL


def is_high_on_host(u):
    return np.asarray(u.min() > SETTINGS.level, u.dtype)


@pytest.mark.parametrize("fn", [is_high, on_host(is_high_on_host)])
def test_the_same_function_with_a_changed_global_is_refused(claim, monkeypatch, fn):
    SETTINGS.level = 0.9
    claim(fn=fn)
    monkeypatch.setitem(globals(), "LEVEL", 0.99)
    SETTINGS.level = 0.99
    with pytest.raises(ValueError, match="fn differs"):
        claim(fn=fn)


def test_how_a_condition_is_written_does_not_count(claim):
    def spelled_out(u):
        is_low = u.min() < 0.1
        return (u.max() > 0.9) & is_low

    claim(condition=lambda u: (u.max() > 0.9) & (u.min() < 0.1))
    claim(condition=spelled_out)


def test_how_a_function_is_written_does_not_count(claim):
    def spelled_out(field):
        top = jax.jit(jnp.max)(field)
        jax.debug.print("{}", field.sum())
        return jnp.min(field) + top

    claim(fn=lambda u: u.min() + u.max())
    claim(fn=spelled_out)


def test_a_test_function_may_be_renamed(claim):
    claim(is_sweep=True, test_functions=[logistic])
    claim(is_sweep=True, test_functions=[lambda v: v * (1 - v)])


def test_what_jaxlte_puts_around_a_function_does_not_count(claim, monkeypatch, tmp_path):
    bare, cast = stage(is_high, shaped((5,))), stage(lambda u: 1.0 * is_high(u), shaped((5,)))
    wrapped = stage(lambda u: is_high(u).astype(u.dtype), shaped((5,)))
    assert fingerprints.of_statistic(bare) == fingerprints.of_statistic(wrapped)
    assert fingerprints.of_statistic(bare) != fingerprints.of_statistic(cast)
    claim(**stepwise())
    monkeypatch.setattr(System, "diffuse", None)
    claim(**stepwise())


@pytest.mark.parametrize("scheme", [stepwise, batched])
def test_schemes_are_staged(claim, scheme, tmp_path):
    claim(**scheme())
    stored = json.loads((tmp_path / "run.json").read_text())
    assert stored["fingerprints"]["scheme"].startswith("program:")


SCRIPT = """
import sys, equinox as eqx, jax, jax.numpy as jnp, numpy as np, jaxlte as lte
from jaxlte._ensemble import eager
if "{name}" == "second":
    eager.Runner._call = None

class {name}_scheme(lte.Scheme):
    names: frozenset = eqx.field(static=True, default=frozenset("abcdef"))
    def step(self, system, key, {name}):  # too deep for the stand-ins, so its code is read
        return lte.Strang("split").step(system, key, {name})

def {name}(v):
    return np.asarray(np.asarray(v).sum() * ("a" in {{"a", "b", "c"}}), v.dtype)

def fn(u):
    like = jax.ShapeDtypeStruct((), u.dtype)
    total = jax.pure_callback({name}, like, u, vmap_method="sequential")
    noise = jax.random.normal(jax.random.key(1), u.shape)
    rest = jax.nn.relu(jnp.sort(u + noise)).at[1].add(1), jnp.linalg.solve(jnp.eye(5), u)
    return dict(total=eqx.error_if(total, total > 99, "large"), rest=rest)

model = lte.CustomModel(
    lambda {name}, x, t: {name} * (1 - {name}) * jax.nn.softplus(x - t), "u*(1 - u)", (0, 1),
    noise=lambda x, t: 1 + x * t,
)
problem = lte.Problem(model, lambda x: np.asarray(x), correlation=lambda r: jnp.exp(-r))
print(lte.expectation(
    problem, fn, n=4, t1=0.125, samples=8, key=jax.random.key(0), scheme={name}_scheme(),
    checkpoint=sys.argv[1],
).mean["total"])
"""


def test_the_same_functions_resume_in_a_new_process(tmp_path):
    first = python(SCRIPT.format(name="first"), tmp_path, PYTHONHASHSEED="1")
    assert python("\n\n" + SCRIPT.format(name="second"), tmp_path, PYTHONHASHSEED="2") == first
