import dataclasses
import json
import math

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import jaxlte as lte
from jaxlte._plots import fields, paths

OPTIONS = {"n": 4, "t1": 0.1, "dt": 0.05, "ts": "all", "samples": 5, "scheme": "em"}


@pytest.fixture(scope="module")
def line():
    bounds = {"S": (0, 1), "I": (0, math.inf)}
    model = lte.Coupled.parse("dS = -S I dt; dI = S I dt + 0.1 I dW", bounds)
    problem = lte.Problem(model, {"S": 0.5, "I": "2 + x"}, lte.Neumann(), 4, mask="x < 3.5")
    return lte.simulate(problem, key=jax.random.key(0), **OPTIONS)


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


def remade(solution, us, **settings):
    """Other values in the same run's frame, which spares a compilation."""
    text = json.dumps(solution.settings | settings)
    u0 = us[0, 0]
    return dataclasses.replace(solution, us=us, u0=u0, _settings=text)


@pytest.fixture(scope="module")
def plane(line):
    us = np.asarray(line.us)[..., None] * np.array([1, 0.5, 0.25])
    cells = np.outer(line.cells, [0.5, 1, 0.5])
    return dataclasses.replace(remade(line, us), cells=cells, _other_axes=(np.arange(3.0),))


@pytest.fixture(scope="module")
def crowd(line):
    names = [f"u{k}" for k in range(200)]
    us = np.asarray(line.us)[:, :, 1:] * np.arange(200)[:, None]
    return remade(line, us, species=names, bounds=dict.fromkeys(names, (0, math.inf)))


def titles(figure):
    return [ax.get_title() for ax in figure.axes if ax.get_title()]


def test_each_species_has_its_name_and_bounds(line):
    figure = line.plot_path(1)
    assert titles(figure) == ["S, path 1", "I, path 1"]
    left, right = (ax.collections[0] for ax in figure.axes[:2])
    assert left.get_clim() == (0, 1) and right.get_clim() == (0, np.nanmax(line["I"][1]))
    np.testing.assert_array_equal(right.get_array().filled(np.nan).T, line["I"][1])
    bands = line.plot_band().axes
    assert [(ax.get_ylabel(), len(ax.lines)) for ax in bands] == [("S", 3), ("I", 2)]
    np.testing.assert_allclose(bands[1].lines[0].get_ydata(), line["I"][:, -1].mean(0), 1e-6)


def test_fields_and_means_in_the_plane(plane):
    for ax, name in zip(plane.plot_field(2, 1, species=["I", "S"]).axes, "IS", strict=True):
        np.testing.assert_array_equal(ax.images[0].get_array().filled(np.nan).T, plane[name][2, 1])
    axes = plane.plot_mean().axes
    assert [ax.get_title()[:7] for ax in axes] == ["S: mean", "S: spre", "I: mean", "I: spre"]
    spread = axes[3].images[0].get_array().filled(np.nan).T
    np.testing.assert_allclose(spread, plane["I"][:, -1].std(0))
    assert len(titles(fields.plot_overview(plane.to_xarray(), None))) == 6


@pytest.mark.parametrize("picture", ["plot_path", "plot_band", "plot_field"])
def test_one_species_goes_into_given_axes(line, picture):
    figure, ax = plt.subplots()
    assert getattr(line, picture)(ax=ax, species="I") is figure and ax.get_title()[0] == "I"
    with pytest.raises(ValueError, match="choose one, as in species='S'"):
        getattr(line, picture)(ax=ax)
    with pytest.raises(ValueError, match="Did you mean 'I'"):
        getattr(line, picture)(species="i")
    with pytest.raises(ValueError, match="empty"):
        getattr(line, picture)(species=[])
    assert len(plt.get_fignums()) == 1


def test_totals_leave_out_what_is_masked(line, plane):
    totals = np.nansum(np.asarray(line.us) * np.asarray(line.cells), axis=-1)
    (ax,) = line.plot_totals(coverage=1).axes
    assert [text.get_text() for text in ax.get_legend().texts] == ["S", "I"]
    np.testing.assert_allclose([x.get_ydata() for x in ax.lines], totals.mean(0).T, 1e-6)
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(totals[..., 1].max())
    (curve,) = plane.plot_totals(species="I").axes[0].lines
    np.testing.assert_allclose(curve.get_ydata(), 1.125 * totals[..., 1].mean(0), 1e-6)


def test_totals_without_species(line):
    alone = remade(line, np.asarray(line["S"]), species=None, bounds=[0, 1])
    (ax,) = alone.plot_totals().axes
    assert ax.lines[0].get_ydata()[0] == pytest.approx(0.5 * line.cells.sum())
    with pytest.raises(ValueError, match="none to choose from"):
        alone.plot_totals(species="S")
    with pytest.raises(ValueError, match="several saved times"):
        paths.plot_totals(alone.to_xarray().isel(t=[0]), 0.9, None, None)


def test_of_many_species_a_few_are_shown_and_it_is_said(crowd):
    figure = crowd.plot_field()
    assert len(figure.axes) == 6 and "first 6 of 200" in figure.get_suptitle()
    assert titles(crowd.plot_field(species="u150"))[0].startswith("u150,")
    (ax,) = crowd.plot_totals().axes
    assert len(ax.lines) == 206 and ax.get_legend().texts[0].get_text() == "u199"


def test_an_estimate_with_and_without_the_axis_of_species(line):
    def estimate(mean):
        shared = {
            f.name: getattr(line, f.name)
            for f in dataclasses.fields(line)
            if f.name not in ("us", "counts")
        }
        return lte.Estimate(mean=mean, stderr=mean, **shared)

    both = estimate(line.us[0]).plot_field()
    assert [title[0] for title in titles(both)] == ["S", "I"]
    np.testing.assert_array_equal(both.axes[1].lines[0].get_ydata(), line["I"][0, -1])
    assert titles(estimate(line["I"][0]).plot_field()) == ["5 paths, t = 0.1"]


def test_a_movie_has_a_panel_for_each(line, tmp_path):
    line.animate(tmp_path / "a.gif")
    with Image.open(tmp_path / "a.gif") as movie:
        assert movie.n_frames == 3 and movie.width > 2 * movie.height
