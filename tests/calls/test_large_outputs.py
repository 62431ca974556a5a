"""Outputs that would crowd an accelerator."""

import jax
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._ensemble import layout


@pytest.mark.parametrize(("has_cpu", "kind"), [(True, jax.Array), (False, np.ndarray)])
def test_a_large_output_stays_on_the_host(has_cpu, kind, key, monkeypatch):
    def run():
        return lte.simulate(lte.presets.sis(), n=4, t1=0.125, samples=4, scheme="exp", key=key)

    def local_devices(backend=None):
        if not has_cpu:
            raise RuntimeError(f"Unknown backend {backend}. Available backends are ['cuda']")
        return jax.devices(backend)

    expected = run()
    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(layout, "_output_room", lambda device: 16)
    solution = run()
    assert isinstance(solution.us, kind)
    np.testing.assert_array_equal(solution.us, expected.us)
    np.testing.assert_array_equal(solution.evaluate(0.3), expected.evaluate(0.3))
