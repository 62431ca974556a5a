"""The forms that a step takes on a GPU, run on the CPU against the CPU's own."""

import math
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlte as lte
from jaxlte._core import hints, ordered_sums
from jaxlte._core.mode import Mode
from jaxlte._ensemble.collectors import KeepValues
from jaxlte._ensemble.options import CallOptions
from jaxlte._ensemble.run import prepare

pytestmark = pytest.mark.slow

HALF_LINE = (0, math.inf)


def ring(model, u0):
    return lte.Problem(model, u0, lte.Periodic(), 8.0)


def three_noises():
    equations = """
        dS = -2 S I dt - sqrt(2 S I) dW1
        dI = (2 S I - I) dt + sqrt(2 S I) dW1 + sqrt(I) dW2 + I dW3
    """
    return lte.Coupled.parse(equations, HALF_LINE, noise=0.05)


LOGISTIC = lte.CustomModel("u - u^2", "sqrt(u)", HALF_LINE, 0.1)


CASES = {
    "rejection": (lte.presets.allen_cahn(), "lte"),
    "tables": (lte.Problem(lte.CustomModel("sin(πu)/3", "sin(πu)", (0, 1)), 0.5), "lte"),
    "long Riccati steps": (ring(LOGISTIC, "1 + 1e4 (x < 2)"), "matched"),
    "noises in turn": (ring(three_noises(), {"S": 1.0, "I": 0.1}), "matched"),
}


def on_both(monkeypatch, function):
    on_cpu = function()
    monkeypatch.setattr(Mode, "platform", "gpu")
    return on_cpu, function()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_paths_are_those_of_the_cpu(name, monkeypatch, key):
    problem, scheme = CASES[name]
    options = {"n": 8, "t1": 0.5, "dt": 1 / 16, "samples": 256, "scheme": scheme, "key": key}
    cpu, gpu = on_both(monkeypatch, lambda: lte.simulate(problem, **options))
    assert np.mean(~np.isclose(gpu.us, cpu.us, rtol=1e-4, atol=1e-5)) < 0.005
    assert gpu.stats["rejections"] == pytest.approx(cpu.stats["rejections"], rel=0.01)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_that_case_has_both_long_and_short_riccati_steps():
    system = lte.discretize(CASES["long Riccati steps"][0], n=8, dt=1 / 16)
    increments = system.reaction("split").half_flow._short(system.u0[..., None])
    assert 0 < np.isnan(increments).mean() < 1


@pytest.mark.parametrize("largest", [0.1, 300.0], ids=["one substep", "taken again"])
def test_a_step_of_several_species_is_the_cpus(largest, monkeypatch, key):
    u = jnp.ones((2, 8, 4)).at[1].set(0.1).at[1, 3, 1].set(largest)

    def step():
        reaction = lte.discretize(CASES["noises in turn"][0], n=8, dt=1 / 16).reaction("split")
        flow = reaction.half_flow
        assert flow.tries_one_substep and flow.one_substep([u[:1], u[1:]])[0] == (largest < 1)
        return jax.jit(lambda u: reaction(jax.random.split(key, 4), u)[0])(u)

    np.testing.assert_allclose(*on_both(monkeypatch, step), rtol=1e-4, equal_nan=False)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("drift", "u0"),
    [("u - r u^2", "1e3 (x < 2)"), ("0.1 - r exp(-x^2) u - (x < 2) u^2", 1.0)],
    ids=["long steps", "a root that overflows"],
)
def test_the_gradient_through_a_riccati_flow(drift, u0, monkeypatch, key):
    def mean(rate):
        problem = ring(lte.CustomModel(drift, "u", HALF_LINE, 0.1, {"r": rate}), u0)
        options = {"n": 8, "t1": 0.25, "dt": 1 / 16, "samples": 16, "scheme": "matched"}
        return lte.expectation(problem, jnp.mean, key=key, **options).mean[0]

    cpu, gpu = on_both(monkeypatch, lambda: float(jax.jit(jax.grad(lambda r: mean(r)))(1.0)))
    assert gpu == pytest.approx(cpu, rel=1e-3) and cpu < 0


def test_the_gradient_through_a_users_step_of_two_species(monkeypatch, key):
    model = lte.Coupled({"a": "a - a b", "b": "a b - b"}, [{"a": "0.1 a"}], HALF_LINE)

    def slope():
        system = lte.discretize(ring(model, 1.0), n=8, dt=1 / 16)
        total = lambda u: system.react(key, u)[0].sum()  # noqa: E731
        return jax.jit(jax.grad(total))(jnp.linspace(0.5, 40, 16).reshape(2, 8))

    np.testing.assert_allclose(*on_both(monkeypatch, slope), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["rejection", "long Riccati steps", "noises in turn"])
def test_they_trace_inside_a_users_shard_map(name, monkeypatch, key):
    monkeypatch.setattr(Mode, "platform", "gpu")
    problem, scheme = CASES[name]
    options = {"n": 8, "t1": 0.5, "dt": 1 / 16, "samples": 16, "scheme": scheme}
    mesh, each = jax.sharding.Mesh(jax.devices()[:1], "i"), jax.sharding.PartitionSpec("i")

    def paths(keys):
        return lte.simulate(problem, key=keys[0], **options).us

    sharded = jax.shard_map(paths, mesh=mesh, in_specs=each, out_specs=each)
    assert len(jax.eval_shape(sharded, key[None])) == 16


def waits(jaxpr):
    """The branches that every pass meets."""
    inner = [x for e in jaxpr.eqns for x in e.params.values() if e.primitive.name != "cond"]
    inner = [getattr(x, "jaxpr", x) for x in inner]
    own = sum(e.primitive.name in ("cond", "while") for e in jaxpr.eqns)
    return own + sum(waits(x) for x in inner if hasattr(x, "eqns"))


def branches(problem, scheme, key):
    reaction = lte.discretize(problem, n=16, dt=2.0**-10).reaction(scheme)
    u = jnp.ones((*lte.discretize(problem, n=16, dt=2.0**-10).u0.shape, 4)) / 2
    return waits(jax.make_jaxpr(lambda u: reaction(jax.random.split(key, 4), u))(u).jaxpr)


def test_a_step_waits_for_the_host_at_most_once(monkeypatch, key):
    problems = (lte.presets.logistic(), "split"), (lte.presets.sir(), "split")
    problems += ((lte.presets.allen_cahn(), "exact"),)
    cpu, gpu = on_both(monkeypatch, lambda: [branches(*x, key) for x in problems])
    assert (cpu[:2], gpu) == ([2, 3], [0, 1, 1])


def lowered(function, platform, *arguments):
    return jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()


@pytest.mark.parametrize(
    ("hint", "platform", "operation"),
    [
        (hints.fusible, "cpu", "maximum"),
        (hints.stored, "cpu", "divide"),
        (hints.apart, "cpu", "optimization_barrier"),
        (hints.apart_on_gpu, "cuda", "optimization_barrier"),
    ],
)
def test_a_hint_is_an_identity_that_one_platform_sees(hint, platform, operation):
    x = jnp.linspace(-1, 1, 2048)
    for each in ("cpu", "cuda"):
        assert (f"stablehlo.{operation}" in lowered(hint, each, x)) == (each == platform)
    np.testing.assert_array_equal(jax.jit(jax.vmap(hint))(x[None])[0], x)
    np.testing.assert_array_equal(jax.jit(jax.grad(lambda x: (hint(x) ** 2).sum()))(x), 2 * x)


@given(counts=st.lists(st.integers(0, 9), min_size=1, max_size=4).filter(sum))
def test_a_gpu_scatters_one_term_to_each_owner(counts):
    owners = np.repeat(np.arange(len(counts)), counts)
    terms, seen = jnp.arange(1.0, len(owners) + 1), []

    def as_on_gpu(terms, cpu, default):
        seen.append(default(terms))
        return seen[0]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.lax, "platform_dependent", as_on_gpu)
        longest = ordered_sums.longest_run(owners)
        totals = ordered_sums.added_to(jnp.zeros(len(counts)), owners, terms, longest)
    np.testing.assert_array_equal(totals, np.bincount(owners, terms, len(counts)))
    assert np.count_nonzero(seen[0]) == np.count_nonzero(counts)


def test_a_users_products_have_full_precision(key):
    def value(k):
        def drift(u):
            return -k * jnp.ones(3) @ (jnp.eye(3) @ jnp.full(3, u))

        problem = lte.Problem(
            lte.CustomModel(drift, "1", (-math.inf, math.inf)), 0.5, lte.Neumann()
        )
        options = {"n": 4, "samples": 4, "dt": 1 / 64, "scheme": "em", "key": key}
        return lte.observe(problem, lambda u: jnp.eye(5) @ u, **options).values

    products = re.findall(r"stablehlo\.dot_general.*", lowered(value, "cuda", 0.25))
    assert len(products) > 2 and all(line.count("HIGHEST") == 2 for line in products)


def test_the_checks_pass_with_a_gpus_programs_and_arithmetic():
    tests = Path(__file__).parents[1] / "check" / "test_checks.py"
    command = [sys.executable, "-m", "pytest", "-q", "--imitate-gpu", "-m", "gpu", tests]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-3000:]


def test_split_reactions_wait_once_in_a_step_and_draw_as_on_the_cpu(monkeypatch, key):
    model = lte.Reactions("-> X : 40; X + Y -> 2 Y : 0.01 X Y; Y -> : Y")
    problem = lte.Problem(model, [300, 5], network=lte.Network.single())
    options = {"dt": 0.05, "samples": 2048, "scheme": "lte-split", "key": key}

    def run():
        given = CallOptions(None, 1, **options)
        react = prepare(problem, KeepValues(None), given).job.parts.react
        program = jax.make_jaxpr(react)(jax.random.split(key, 4), jnp.ones((2, 1, 4), jnp.int32))
        return waits(program.jaxpr), lte.simulate(problem, **options).counts

    (cpu_waits, cpu), (gpu_waits, gpu) = on_both(monkeypatch, run)
    assert cpu_waits > 1 == gpu_waits
    assert (cpu == gpu).all(axis=(1, 2, 3)).mean() > 0.99
