"""Which runs get our CUDA graphs."""

from types import SimpleNamespace

import jax
import pytest

import jaxlte as lte
from jaxlte._core import compiler
from jaxlte._core.mode import Mode
from jaxlte._ensemble import eager, layout


@pytest.mark.parametrize(
    ("chip", "version", "is_tuned"),
    [
        ("9.0", (0, 11, 2), True),
        ("9.0", (0, 11, 1), False),
        ("9.0", (0, 12, 0), False),
        ("8.0", (0, 11, 2), False),
        ("10.0", (0, 11, 2), False),
    ],
)
def test_only_the_chip_and_the_jax_that_have_run(chip, version, is_tuned, monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", version)
    assert compiler.is_tuned_for(SimpleNamespace(compute_capability=chip)) == is_tuned
    assert not compiler.is_tuned_for(jax.devices("cpu")[0])


@pytest.mark.slow
@pytest.mark.usefixtures("untuned")
def test_only_a_loop_of_free_length_goes_into_the_graph(key, monkeypatch):
    asked = []
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(Mode, "platform", property(lambda mode: "gpu"))
    monkeypatch.setattr(layout, "is_tuned_for", lambda device: True)
    monkeypatch.setattr(
        eager, "graph_options", lambda *given: asked.append(compiler.graph_options(*given)) or {}
    )
    eager.compiled_round.cache_clear()
    for ts in (None, [0.01, 0.2]):
        lte.simulate(lte.presets.sis(), n=8, t1=0.2, ts=ts, scheme="matched2", key=key, devices=1)
    assert all(asked) and ["WHILE" in str(options) for options in asked] == [False, True]


def test_graphs_are_left_to_a_user_who_sets_them(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_gpu_enable_command_buffer=")
    assert compiler.graph_options(has_fixed_length=False) == {}
