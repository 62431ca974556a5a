"""What `solve` takes, says and stores."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._cli.main import run
from jaxlte._domains.domain import Domain
from jaxlte._ensemble.eager import Runner
from jaxlte._tolerance.grid_view import GridView

pytestmark = pytest.mark.slow

SIS, OPTIONS = lte.presets.sis(), {"t1": 3 / 32, "tolerance": 1e-3}
STILL = lte.CustomModel("0", "u", (0, np.inf), 0.0)


def middle(u, grid):
    return {"square": grid.at(u**2, 0.5)}


def test_it_prints_saves_and_loads(key, tmp_path, capsys):
    answer = lte.solve(SIS, middle, key=key, out=tmp_path / "a.nc", progress=True, **OPTIONS)
    assert "error" in capsys.readouterr().err
    assert (
        isinstance(answer, lte.Estimate)
        and answer.converged
        and answer.mean["square"].shape == (1,)
    )
    value, error = map(float, str(answer).splitlines()[0].removeprefix("square: ").split("±"))
    assert abs(value - answer.mean["square"][0]) < error / 10 and answer.error["square"] <= error
    assert "matched2, n = 16" in str(answer) and answer.settings["seed"] == 2026
    loaded = lte.load(tmp_path / "a.nc")
    assert repr(loaded) == repr(answer) and loaded.converged is True
    assert lte.solve(loaded.problem, middle, key=key, **OPTIONS).mean == answer.mean


def test_a_tolerance_out_of_reach_is_seen_early(key):
    with pytest.warns(lte.ResolutionWarning, match="Rounding makes.*float64"):
        answer = lte.solve(SIS, middle, key=key, t1=3 / 32, tolerance=1e-12, max_seconds=30)
    assert not answer.converged and answer.error["square"] < 1e-3 and "NOT within" in str(answer)
    with pytest.warns(lte.ResolutionWarning, match=r"That would take about [\d.]+ (hours|days)"):
        answer = lte.solve(
            SIS,
            lambda u, grid: grid.at(u > 0.7, 0.5),
            key=key,
            t1=3 / 32,
            tolerance=3e-5,
            max_seconds=60,
        )
    assert not answer.converged and answer.error < 0.05 and answer.stats["samples"] < 10**6


def test_an_interruption_leaves_nothing(key, tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Runner, "_time", interrupted)
        lte.solve(SIS, middle, key=key, out=tmp_path / "a.nc", **OPTIONS)
    assert not list(tmp_path.iterdir())
    assert lte.solve(SIS, middle, key=key, **OPTIONS).converged


def test_an_edge_that_the_levels_all_miss_alike(key):
    """At n = 4, 8 and 16 the nodes give this source the width 1/4, 1/4 and 5/16."""
    model = lte.CustomModel("(x > 0.305)(x < 0.57)", "u", (0, np.inf), 0.0)
    problem = lte.Problem(model, 0.0, lte.Periodic(), diffusivity=0.01)
    answer = lte.solve(problem, lambda u, grid: grid.integral(u), tolerance=5e-3, key=key)
    assert answer.converged and abs(answer.mean - 0.265) <= answer.error


def additive(drift="0", noise=1.0, u0=0.0, walls=None, **more):
    model = lte.CustomModel(drift, "1", (-np.inf, np.inf), noise)
    return lte.Problem(model, u0, walls or lte.Neumann(), **more)


def mass(u, grid):
    return jnp.stack([grid.integral(u), grid.integral(u) ** 2, 1e-3 * grid.at(u > 0.07, 0.5)])


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("problem", "fn", "truth"),
    [
        (additive(noise="(x > 0.26)(x < 0.55)"), mass, [0, 0.0725]),
        (additive(mask="(x > 0.2)(x < 0.74)"), mass, [0, 0.135]),
        (additive("(x > 0.26)(x < 0.55)", 0.1), mass, [0.0725]),
        (
            additive("0", 0, 1),
            lambda u, g: g.integral(u * (abs(g.xs - 0.383) < 0.132))[None],
            [0.264],
        ),
        (
            additive("0", 0, 1),
            lambda u, g: g.integral(u * (abs(g.xs - 0.41) < 0.015))[None],
            [0.03],
        ),
        (
            additive("0", 1, 300, lte.Dirichlet(300)),
            lambda u, g: g.at(u, jnp.array([0, 0.5])),
            [300, 300],
        ),
    ],
    ids=["noise", "mask", "beside an indicator", "window", "narrow window", "wall"],
)
def test_edges_and_walls(problem, fn, truth, key):
    answer = lte.solve(problem, fn, t1=0.25, tolerance=8e-3, key=key)
    assert (
        abs(answer.mean[0, : len(truth)] - np.float32(truth)) <= answer.error[0, : len(truth)]
    ).all()


def test_an_erratic_start_is_not_given_up(key):
    problem, options = additive("0", 0, "x < 0.3"), {"t1": 0.25, "ts": [0, 0.25], "key": key}
    answer = lte.solve(problem, lambda u, grid: grid.at(u, 0.31), tolerance=0.02, **options)
    assert answer.converged and abs(answer.mean[0]) <= answer.error[0]


def test_the_grid_honours_a_mask():
    walls = {"x": lte.Neumann(), "y": lte.Periodic()}
    grid = GridView(Domain(lte.Problem(STILL, 0, walls, (4, 2), mask="x < 2.6"), (4, 2)))
    u = np.where(grid.cells > 0, grid.xs[:, None] + 10 * grid.ys[None], np.nan)
    assert grid.zs is None and grid.integral(1) == 5 and grid.mean(u) == pytest.approx(6.2)
    np.testing.assert_allclose(grid.at(u, [0.5, 2.5, 1], [0, 0.5, 1.75]), [0.5, 7, 3.5])
    assert grid.at(np.stack([u, 2 * u]), 1, 1).tolist() == [11, 22]
    assert grid.integral(u, x=(0.2, 1.7), y=(0, 1)) == pytest.approx(1.5 * (0.95 + 5))
    assert grid.mean(u, x=(0.4, 0.5), y=(1.5, 2)) == pytest.approx(0.45 + 2.5)
    for point, cause in ((3.5, 0), "outside the mask"), ((5, 0), r"\[0, 4\]"), ((1,), "x, y"):
        with pytest.raises(ValueError, match=cause):
            grid.at(u, *point)


@pytest.mark.parametrize(
    ("problem", "fn", "options", "cause"),
    [
        (lte.Problem(lte.SIS(), 0.5, length=(1, 1)), middle, {}, "lattice model.*Pass n"),
        (lte.Problem(lte.SIS(), np.full(5, 0.5)), middle, {}, "u0 must suit every grid"),
        (SIS, lambda u, grid: u, {}, "mean the same"),
        (SIS, jnp.mean, {}, r"fn\(u, grid\)"),
        (SIS, middle, {"ts": "all"}, "must list the times"),
        (SIS, middle, {"tolerance": 0}, "tolerance must be greater"),
    ],
)
def test_refusals(problem, fn, options, cause, key):
    with pytest.raises(ValueError, match=cause):
        lte.solve(problem, fn, key=key, **OPTIONS | options)


def test_it_is_refused_inside_jit(key):
    with pytest.raises(ValueError, match="inside jit"):
        jax.jit(lambda: lte.solve(SIS, middle, key=key, **OPTIONS).mean)()


def test_on_the_command_line(tmp_path, capsys):
    flags = [
        "--drift",
        "-u",
        "--diffusion",
        "u",
        "--bounds",
        "0,inf",
        "--noise",
        "0",
        "--u0",
        "sin(πx)",
    ]
    flags += ["--boundary", "dirichlet:0", "--t1", "0.1", "--tolerance", "1e-4", "--of", "u^2"]
    assert not run(["solve", *flags, "--at", "0.5", "--out", str(tmp_path / "a.nc")])
    assert "u^2 at 0.5: 0.11" in capsys.readouterr().out
    answer = lte.load(tmp_path / "a.nc")
    assert (
        abs(answer.mean["u^2 at 0.5"] - np.exp(-0.2 * (1 + np.pi**2))) <= answer.error["u^2 at 0.5"]
    )
