import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.quiver import Quiver
from PIL import Image
from scipy import sparse
from scipy.spatial.distance import pdist

import jaxlte as lte
from jaxlte._plots.graph_layout import laid_out
from jaxlte._plots.nodes import plot_nodes

NAMES = ["Ayr", "$Bray$", "Cole", "alone"]
SIZES = np.array([4, 8, 2, 1.0])
RATES = np.array([[9, 0.5, 0, 0], [0.1, 0, 0, 0], [0, 0.3, 0, 0], [0, 0, 0, 0]])
PLACES = np.array([[0, 0], [1, 0], [1, 2], [3, 3.0]])
OPTIONS = {"t1": 0.1, "dt": 0.001, "ts": [0, 0.05, 0.1], "samples": 3, "scheme": "em"}
START = {"S": 1, "I": np.array([0.1, 0.2, 0.3, 0.4])}
PROBLEM = lte.Problem(
    lte.presets.sir(noise=0.01).model, START, network=lte.Network(RATES, SIZES, NAMES)
)


@pytest.fixture(scope="module")
def sol(tmp_path_factory):
    """As it comes back from a file."""
    jax.config.update("jax_disable_most_optimizations", True)
    out = tmp_path_factory.mktemp("network") / "run.nc"
    lte.simulate(PROBLEM, **OPTIONS, key=jax.random.key(0), out=out)
    jax.config.update("jax_disable_most_optimizations", False)
    return lte.load(out)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(figure, kind):
    (found,) = (x for x in figure.axes[0].collections if type(x) is kind)
    return found


def legend_of(ax):
    return [text.get_text().replace("\\", "") for text in ax.get_legend().get_texts()]


def test_the_graph_shows_values_sizes_and_one_way_edges(sol):
    figure = sol.plot_field(1, species="I", positions=PLACES)
    dots, order = drawn(figure, PathCollection), np.argsort(-SIZES)
    np.testing.assert_array_equal(dots.get_offsets(), PLACES[order])
    np.testing.assert_array_equal(dots.get_array(), sol["I"][1, -1, order])
    np.testing.assert_allclose(dots.get_sizes() / dots.get_sizes()[-1], SIZES[order])
    assert len(drawn(figure, LineCollection).get_segments()) == 2
    arrows = drawn(figure, Quiver)
    assert np.c_[arrows.X, arrows.Y, arrows.U, arrows.V].tolist() == [[1, 1, 0, -1]]


def test_positions_by_name(sol, tmp_path):
    table = pd.DataFrame(PLACES, NAMES, ["lon", "lat"]).iloc[::-1, ::-1]
    table.to_csv(tmp_path / "places.csv")
    by_name = dict(zip(NAMES, PLACES, strict=True)) | {"elsewhere": (9, 9)}
    for positions in (by_name, table, tmp_path / "places.csv"):
        dots = drawn(sol.plot_field(species="S", positions=positions), PathCollection)
        np.testing.assert_array_equal(dots.get_offsets(), PLACES[np.argsort(-SIZES)])


def test_curves_by_node(sol):
    _, ax = sol.plot_nodes().axes
    assert legend_of(ax) == NAMES and len(ax.collections) == 4
    np.testing.assert_allclose(ax.lines[2].get_ydata(), sol["I"][..., 2].mean(0), rtol=1e-6)
    (ax,) = sol.plot_nodes("Cole", path=-1, species="I").axes
    assert legend_of(ax) == ["Cole"] and ax.get_title() == "I: path 2"
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), sol["I"][2, :, 2])


@pytest.mark.parametrize("sizes", [np.ones(10_000), np.arange(1.0, 10_001)], ids=["equal", "not"])
def test_of_many_nodes_a_few_are_named(sizes):
    us = np.broadcast_to(np.arange(10_000.0), (2, 3, 10_000))
    result = xarray.Dataset(
        {"u": (("sample", "t", "node"), us), "cells": ("node", sizes)},
        {"t": [0, 1, 2], "node": range(10_000)},
    )
    (ax,) = plot_nodes(result, None, None, 0.9, None, None).axes
    assert len(legend_of(ax)) == 6 and legend_of(ax)[0] == "9999"
    assert 100 < len(ax.collections[0].get_segments()) < 400


def test_the_other_pictures_name_the_nodes(sol):
    for figure in (sol.plot_path(species="I"), sol.plot_band(species="I")):
        labels = figure.axes[0].get_yticklabels()
        assert [label.get_text().replace("\\", "") for label in labels] == NAMES
    assert [len(ax.texts) for ax in sol.plot_mean().axes] == [4] * 4
    totals = sol.plot_totals().axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(totals, (sol["I"] @ SIZES).mean(0), rtol=1e-6)


def test_a_movie(sol, tmp_path):
    sol.animate(tmp_path / "a.gif", species="I")
    with Image.open(tmp_path / "a.gif") as movie:
        assert movie.n_frames == 3


def test_an_estimate(sol):
    shared = {
        x.name: getattr(sol, x.name)
        for x in dataclasses.fields(sol)
        if x.name not in ("us", "counts")
    }
    for us in (sol.us, sol["I"]):
        estimate = lte.Estimate(mean=us.mean(0), stderr=us.std(0), **shared)
        curve = estimate.plot_nodes(["alone"]).axes[-1].lines[0].get_ydata()
        np.testing.assert_allclose(curve, sol["I"][..., 3].mean(0), rtol=1e-6)
        assert len(estimate.plot_field().axes[0].texts) == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sol: sol.plot_nodes("cole"), "Did you mean 'Cole'"),
        (lambda sol: sol.plot_nodes(path=3), "there are 3"),
        (lambda sol: sol.plot_field(x=0.5), "no axes"),
        (lambda sol: sol.plot_mean(positions=PLACES[:3]), "each of the 4 nodes"),
        (lambda sol: sol.animate(positions={"Ayr": (0, 0)}), "leaves out the node"),
    ],
)
def test_refusals_leave_no_figure(sol, call, message):
    with pytest.raises(ValueError, match=message):
        call(sol)
    assert not plt.get_fignums()


def test_the_layout_is_repeatable_and_keeps_nodes_apart():
    ring, star = np.roll(np.eye(12), 1, 1), np.outer(np.arange(9) == 0, np.arange(9) > 0)
    parts = [np.zeros((2, 2)), ring, star, np.eye(2, k=1), 1 - np.eye(5), np.eye(4, k=1)]
    rates = sparse.csr_array(sparse.block_diag([sparse.csr_array(x * 1.0) for x in parts]))
    places = laid_out(rates)
    np.testing.assert_array_equal(places, laid_out(rates))
    assert pdist(places).min() > 0.4
    radii = np.hypot(*(places[2:14] - places[2:14].mean(0)).T)
    assert np.ptp(radii) < 0.05 * radii.mean()
    assert laid_out(sparse.csr_array((1, 1))).shape == (1, 2)
