"""Each check of `jaxlte check` passes here, and fails where its promise is broken."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlte._check import guarantees, suite
from jaxlte._checkpoints.journal import Stretch
from jaxlte._core.mode import Mode
from jaxlte._noise import square_root, wright_fisher
from jaxlte._reaction import exact
from jaxlte._reaction.node_equation import LAWS
from jaxlte._sampler.interpolated import InterpolatedSDE
from jaxlte._transport import forms
from tests.support.processes import python
from tests.support.wrong_samplers import NoThinning, PaperWeights

pytestmark = pytest.mark.slow

CHECKS = suite.correctness(is_quick=True)


def status(name):
    verdict = suite.verdict_of(name, CHECKS[name])
    assert verdict.finding or verdict.status == "skipped", verdict.note
    return verdict.status


@pytest.fixture
def break_with(monkeypatch):
    """No compiled program may hide a patch, or keep it."""
    jax.clear_caches()
    yield monkeypatch.setattr
    jax.clear_caches()


@pytest.mark.gpu
@pytest.mark.parametrize("name", CHECKS)
def test_it_passes(name):
    is_alone = name == "same key on the CPU" and jax.default_backend() == "cpu"
    assert status(name) == ("skipped" if is_alone else "ok")


@pytest.mark.parametrize("sde", [PaperWeights, NoThinning])
def test_a_wrong_sampler_fails(sde, monkeypatch):
    monkeypatch.setattr(exact, "ClosedFormSDE", sde)
    assert status("the paper's sampler") == "FAILED"


def test_a_sampler_from_tables_that_never_rejects_fails(break_with):
    break_with(
        InterpolatedSDE, "hazard", lambda self, substep, point, flags: 0.0 * flags.astype(float)
    )
    assert status("the paper's sampler, tabulated") == "FAILED"


def test_one_lineage_too_many_fails(monkeypatch):
    series = wright_fisher._neutral
    monkeypatch.setattr(wright_fisher, "_neutral", lambda roots: series(roots) + np.eye(19, 1, -1))
    assert status("Wright-Fisher noise") == "FAILED"


@pytest.mark.parametrize("kind", LAWS)
def test_each_law_has_a_check_that_sees_a_noise_too_strong(kind, monkeypatch):
    law, build = LAWS[kind], LAWS[kind].build

    def stronger(node, share):
        amplitude = dataclasses.replace(node.amplitude, values=1.03 * node.amplitude.values)
        return build(dataclasses.replace(node, amplitude=amplitude), share)

    monkeypatch.setattr(law, "build", stronger)
    (name,) = (name for name in CHECKS if name.lower() == f"{kind} noise".lower())
    assert status(name) == "FAILED"


@pytest.mark.parametrize("value", [3 + 2.0**-22, np.nan])
def test_one_value_past_a_bound_fails(value, monkeypatch):
    paths = guarantees._paths

    def spoiled(problem, scheme):
        us = paths(problem, scheme)
        us[3, 100, 5] = value
        return us

    monkeypatch.setattr(guarantees, "_paths", spoiled)
    assert status("bounds") == "FAILED"


def test_eulers_step_fails_the_bounds(monkeypatch):
    paths = guarantees._paths
    monkeypatch.setattr(guarantees, "_paths", lambda problem, scheme: paths(problem, "exp"))
    assert min(guarantees.bounds().figures.values()) > 0


def test_a_trace_that_survives_fails(break_with):
    with_mass = square_root.with_mass
    break_with(square_root, "with_mass", lambda *given: with_mass(*given) + 1e-30)
    assert status("exact zeros") == "FAILED"


def test_a_leak_fails(break_with):
    once = forms.Band._once
    break_with(forms.Band, "_once", lambda *given: once(*given) * (1 - 2.0**-23))
    assert status("mass") == "FAILED"


def test_products_of_short_floats_fail(break_with):
    times = forms.Dense._times

    def short(self, *factors):
        return times(self, *(jax.lax.reduce_precision(jnp.asarray(x), 8, 10) for x in factors))

    break_with(forms.Dense, "_times", short)
    assert status("precision of products") == "FAILED"


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_the_resumed_run_goes_on_from_the_stored_state(platform, monkeypatch):
    monkeypatch.setattr(Mode, "platform", platform)
    unpacked = Stretch.unpacked

    def an_ulp_off(entry, data):
        stretch = unpacked(entry, data)
        assert stretch.stop.stage > 0 and not stretch.is_last
        stretch.carry[2] = stretch.carry[2] * np.float32(1 - 2.0**-23)
        return stretch

    monkeypatch.setattr(Stretch, "unpacked", an_ulp_off)
    assert min(guarantees.resuming().figures.values()) > 0


SECOND_DEVICE = """
import jax
from jaxlte._check import guarantees, suite
from jaxlte._core import bits

jax.config.update("jax_default_device", jax.devices()[1])
print(suite.verdict_of("", guarantees.same_as_cpu).status)
is_first = lambda: jax.config.jax_default_device == jax.devices()[0]
bits.as_threefry = lambda key: jax.random.fold_in(key, is_first())
print(suite.verdict_of("", guarantees.same_as_cpu).status)
"""


def test_another_device_must_draw_the_same_paths():
    printed = python(SECOND_DEVICE, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="2")
    assert printed.split() == ["ok", "FAILED"]
