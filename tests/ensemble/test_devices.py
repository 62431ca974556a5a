"""Several devices for real, and what is lowered for CUDA."""

import re
import time
from types import SimpleNamespace

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._ensemble import run
from jaxlte._ensemble.flight import Gate, in_flight
from jaxlte._ensemble.layout import preferred_batch
from tests.support.processes import python

pytestmark = pytest.mark.slow

FOUR_DEVICES = """
import functools, jax, jax.numpy as jnp, numpy as np, jaxlte as lte
from jax.sharding import Mesh, PartitionSpec as P

assert jax.device_count() == 4
close = functools.partial(np.testing.assert_allclose, atol=1e-5)
key, options = jax.random.key(0), dict(n=4, t1=0.25, samples=37)
one = lte.simulate(lte.presets.nagumo(), key=key, devices=1, **options)
four = lte.simulate(lte.presets.nagumo(), key=key, batch_size=12, **options)
close(four.us, one.us)
assert four.stats == one.stats

last = dict(options, key=key, scheme="exp", devices=jax.devices()[-1:])
there = lte.simulate(lte.presets.nagumo(), **last)
estimate = lte.expectation(lte.presets.nagumo(), jnp.mean, **last)
answer = lte.solve(
    lte.presets.nagumo(), lambda u, grid: grid.mean(u), n=4, t1=0.25, tolerance=0.1, key=key,
    devices=last["devices"],
)
arrays = [x for x in jax.tree.leaves((there, estimate, answer)) if isinstance(x, jax.Array)]
assert {x.device for x in arrays} == set(last["devices"])
assert (there.us - one.us).shape == one.us.shape  # results of different devices still combine

def mean(gamma, key, **more):
    return lte.expectation(lte.presets.nagumo(gamma), jnp.mean, key=key, **options, **more).mean

@jax.jit
@functools.partial(jax.shard_map, mesh=Mesh(jax.devices(), "i"), in_specs=P("i"), out_specs=P("i"))
def sharded_by_user(gammas):
    return mean(gammas[0], key, progress=True)

means = sharded_by_user(jnp.array([0.25, 0.1, 0.2, 0.3]))
close(means[0], one.us.mean())
assert len(set(means.tolist())) == 4

def slope(devices):
    both = jax.value_and_grad(lambda g: mean(g, key, scheme="exp", devices=devices)[0])
    return jax.jit(both)(0.25)

close(slope(4), slope(1))

import sys
space = dict(length=(1, 1), mask="x + y < 1.8", correlation="exp(-r)")
plane = lte.Problem(lte.SIS(), "0.3 + x/4", lte.Neumann(), **space)
more = dict(n=3, t1=0.25, samples=37, key=key, scheme="matched")
one = lte.simulate(plane, devices=1, ts="all", **more)
for _ in range(2):
    files = dict(checkpoint=sys.argv[1] + "/saved", out=sys.argv[1] + "/run.nc")
    four = lte.simulate(plane, ts="all", **files, **more)
    close(four.us, one.us)
close(lte.observe(plane, jnp.nanmax, ts="all", **more).values, np.nanmax(one.us, axis=(2, 3)))
times = lte.first_passage(plane, lambda u: u[1, 1] > 0.5, ts="all", **more).times
close(times, np.where(one.us[..., 1, 1] > 0.5, one.ts[None], np.inf).min(axis=1))
close(*(lte.extend(four, t1=0.5, ts="all", key=key, devices=k).us for k in (1, 4)))
print("done")
"""


@pytest.mark.usefixtures("unoptimised")
def test_four_cpu_devices(tmp_path):
    assert python(FOUR_DEVICES, tmp_path, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="4").split() == [
        "done"
    ]


def test_other_threads_wait_for_the_first_to_compile():
    events = []

    def dispatch(item):
        events.append(item)
        time.sleep(0.05)
        events.append(item)
        return item

    gate, layout = Gate(), SimpleNamespace(threads=3, spans_hosts=False, local_device=None)
    with in_flight(lambda k: gate.first_alone(0, lambda: dispatch(k)), range(3), layout) as results:
        assert list(results) == [0, 1, 2]
    assert events[:2] == [0, 0]


def fake_gpu(memory):
    return SimpleNamespace(platform="gpu", process_index=0, memory_stats=lambda: memory)


def test_batches_follow_the_devices_memory():
    small, large = (preferred_batch(fake_gpu({"bytes_limit": 2**k}), 65, 0) for k in (28, 36))
    assert small * 65 * 4 * 16 <= 2**28 / 4
    assert large > 50 * preferred_batch(jax.devices("cpu")[0], 65, 0)
    assert small < preferred_batch(fake_gpu(None), 65, 0) <= large


def cuda_module(function, monkeypatch):
    gpu = type("Gpu", (), vars(fake_gpu(None)) | {"memory_stats": lambda self: None})()
    monkeypatch.setattr(run, "resolve_devices", lambda devices: (gpu,))
    return jax.export.export(jax.jit(function), platforms=["cuda"])(0.25).mlir_module()


def imprecise_products(module):
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", module)
    return products, [line for line in products if line.count("HIGHEST") != 2]


@pytest.mark.parametrize("dt", [None, 0.05], ids=["band", "dense"])
@pytest.mark.parametrize("scheme", ["lte", "strang", "em", "sem", "exp"])
def test_lowering_for_cuda(scheme, dt, monkeypatch, key):
    def simulate(gamma):
        return lte.simulate(lte.presets.nagumo(gamma), n=16, dt=dt, scheme=scheme, key=key).us

    module = cuda_module(simulate, monkeypatch)
    products, imprecise = imprecise_products(module)
    assert bool(products) == (dt is not None and scheme != "em")
    assert not imprecise
    assert "callback" not in re.sub(r"#loc.*", "", module)
    # Loops whose end depends on data: the sampler's one, and none over the steps.
    loops = str(jax.make_jaxpr(simulate)(0.25)).count("while[")
    assert loops == (scheme in ("lte", "strang"))


@pytest.mark.parametrize("ts", [None, [0, 0.25], np.linspace(0, 0.25, 8)])
def test_matched_has_no_loop_or_branch_that_depends_on_data(ts, key):
    def simulate(gamma):
        problem = lte.presets.nagumo(gamma)
        return lte.simulate(problem, n=16, t1=0.25, ts=ts, samples=4, scheme="matched", key=key).us

    program = str(jax.make_jaxpr(lambda gamma: simulate(gamma))(0.25))
    # The branches that remain choose, once, how a fault is reported.
    loop = program[: program.index("platform_index")]
    assert "scan[" in loop and "while[" not in loop and "cond[" not in loop
    np.testing.assert_allclose(jax.jit(simulate)(0.25), simulate(0.25), atol=1e-5)


def test_lowering_a_gradient_through_tables_for_cuda(monkeypatch, key):
    def value(k):
        model = lte.CustomModel("sin(pi*u)*(k - u)", "sin(pi*u)", (0, 1), params={"k": k})
        return lte.expectation(lte.Problem(model, 0.5), jnp.mean, n=16, dt=0.05, key=key).mean[0]

    products, imprecise = imprecise_products(cuda_module(jax.grad(value), monkeypatch))
    assert products and not imprecise


def test_the_precision_check_can_fail(monkeypatch):
    assert imprecise_products(cuda_module(lambda x: jnp.eye(2) @ jnp.full(2, x), monkeypatch))[1]
