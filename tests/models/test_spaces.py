"""A grid and a network, through the interface that they share."""

import math

import jax
import numpy as np
import pandas as pd
import pytest

import jaxlte as lte
from jaxlte._domains.domain import Domain

MODEL = lte.CustomModel("0", "u", (0, math.inf))
RING = lte.Network.from_edges([(k, (k + 1) % 8, 64.0) for k in range(8)], 1 / 8, directed=False)


def test_a_ring_is_the_same_space_as_a_grid_and_as_a_network():
    grid = Domain(lte.Problem(MODEL, 1.0, lte.Periodic(), diffusivity=0.5), 8).space
    network = Domain(lte.Problem(MODEL, 1.0, diffusivity=0.5, network=RING), None).space
    for name in ("shape", "n", "cells", "is_free", "hops", "natural_step", "easy_step"):
        np.testing.assert_allclose(getattr(network, name), getattr(grid, name), err_msg=name)
    assert grid.natural_step == pytest.approx(1 / 32)
    assert (grid.names, network.names) == (None, tuple(range(8)))
    assert (list(grid.sites.coordinates), list(network.sites.coordinates)) == (["x"], [])


@pytest.mark.usefixtures("untuned")
def test_only_a_box_needs_n():
    assert lte.discretize(lte.Problem(MODEL, 1.0, network=RING)).u0.shape == (8,)
    box = lte.Problem(MODEL, 1.0, lte.Periodic())
    with pytest.raises(ValueError, match="n must be an integer, got None"):
        lte.discretize(box)
    with pytest.raises(ValueError, match="n must be an integer, got None"):
        lte.simulate(box, n=None, key=jax.random.key(0))


@pytest.mark.parametrize(
    "make",
    [
        lambda **given: lte.Coupled({"u": "0"}, [{"u": "1"}], (-np.inf, np.inf), **given),
        lambda **given: lte.CustomModel(lambda u, p: 0 * u, "1", (-np.inf, np.inf), **given),
    ],
)
def test_a_series_that_only_the_noise_reads_keeps_its_nodes(key, make):
    model = make(noise="s", params={"s": pd.Series({"b": 0.0, "a": 1.0})})
    network = lte.Network.from_edges([("a", "b", 1e-20)])
    solution = lte.simulate(lte.Problem(model, 0, network=network), samples=4, key=key)
    first, second = abs(np.reshape(solution.us, (4, 2))).T
    assert solution.nodes == ("a", "b")
    assert first.min() > 1e-3 > second.max()
