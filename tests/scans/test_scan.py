"""`scan`, against closed forms and against single runs."""

import math
import re

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import jaxlte as lte
from jaxlte._cli.main import run
from jaxlte._ensemble import pack_runner, windows
from jaxlte._scans import plan
from tests.support.statistics import TOLERANCE, assert_within_error

pytestmark = pytest.mark.usefixtures("unoptimised")

HALF, KEY = (0, math.inf), jax.random.key(0)
GROWTH = lte.Problem(
    lte.CustomModel("r u", "u", HALF, 0.3, {"r": 1.0}), "2 + cos(x)", lte.Periodic(), 2 * np.pi
)
OPTIONS = {"n": 8, "t1": 1, "ts": [0, 0.5, 1], "samples": 8, "key": KEY, "scheme": "matched2"}

NEAR = {"ts": [0, 0.501, 1]}


def first_node(u):
    return u[0]


def scan(over, **more):
    return lte.scan(GROWTH, first_node, over, **OPTIONS | more)


@pytest.fixture
def computed(monkeypatch):
    """The points of each batch that is computed."""
    seen, together = [], pack_runner.PackRunner._together

    def noting(self, packed, size):
        seen.extend(str(batch.job) for batch, _ in packed)
        return together(self, packed, size)

    monkeypatch.setattr(pack_runner.PackRunner, "_together", noting)
    return seen


def test_each_point_has_its_own_mean_step_and_noise():
    rs, spreads = np.array([-1, 0.5, 1]), np.array([0.1, 1, 4, 9])
    found = scan({"r": rs, "diffusivity": spreads}, samples=400)
    t, wave = np.array([0, 0.5, 1]), (2 * np.sin(np.pi / 8) / (np.pi / 4)) ** 2
    truth = np.exp(rs[:, None, None] * t) * (2 + np.exp(-wave * spreads[:, None] * t))
    assert_within_error(found.mean, found.stderr, truth, 0.01 * truth)
    assert (abs(found.mean - truth[:, ::-1]) > TOLERANCE * np.asarray(found.stderr)).any()
    assert (np.diff(found.dt, axis=1) < 0).all() and found.ts.tolist() == t.tolist()
    alone = lte.Problem(GROWTH.model, GROWTH.u0, lte.Periodic(), 2 * np.pi, 4)
    assert found.dt[2, 2] == lte.expectation(alone, first_node, **OPTIONS).settings["dt"]


def test_standard_errors_are_those_of_independent_points():
    """The points differ by next to nothing, so their scatter is that of their own noise."""
    found = scan({"r": 1 + 1e-9 * np.arange(200)})
    means, errors = np.asarray(found.mean[:, -1]), np.asarray(found.stderr[:, -1])
    assert means.var(ddof=1) / (errors**2).mean() == pytest.approx(1, abs=TOLERANCE * 0.12)


def test_a_point_is_the_same_whatever_else_is_scanned_and_however_it_is_cut(monkeypatch):
    whole = scan({"r": [0.1, 0.3, 2], "diffusivity": [1, 9]})
    table = pd.DataFrame({"diffusivity": [9, 1, 1], "r": [2, 3 * 0.1, 2]})
    expected = np.asarray(whole.mean)[[2, 1, 2], [1, 0, 0]]
    np.testing.assert_allclose(scan(table).mean, expected, rtol=1e-5)
    monkeypatch.setattr(plan, "_MOST_KEPT_BYTES", 0)
    monkeypatch.setitem(windows._WORK, "cpu", 700)
    np.testing.assert_allclose(scan(table.to_dict("records")).mean, expected, rtol=1e-5)


def test_it_compiles_once(compilations):
    scan({"r": [1, 2]}, samples=3)
    compilations.clear()
    scan({"r": np.linspace(-1, 2, 30), "noise": [0.1, 0.5], "diffusivity": [1, 5]}, samples=3)
    assert len(compilations) == 1


def test_adding_points_or_paths_computes_only_those(computed, tmp_path):
    folder = tmp_path / "scan"
    first = scan({"r": [1, 2]}, checkpoint=folder)
    computed.clear()
    more = scan({"r": [3, 2]}, checkpoint=folder)
    assert computed == ["r = 3"] and (more.mean[1] == first.mean[1]).all()
    assert more.problem.model.params["r"] == 3
    longer = scan({"r": [1]}, checkpoint=folder, samples=16, batch_size=32)
    assert computed == ["r = 3", "r = 1"] and longer.stats["samples"] == 16
    np.testing.assert_allclose(longer.mean, scan({"r": [1]}, samples=16).mean, rtol=1e-5)
    for change in (
        {"over": {"noise": [1]}},
        {"t1": 2},
        {"key": jax.random.key(1)},
        {"dt": 0.1},
        NEAR,
    ):
        with pytest.raises(ValueError, match="holds a scan with other settings"):
            scan(**{"over": {"r": [1]}, "checkpoint": folder} | change)


def test_every_point_is_checked_before_any_runs(computed, tmp_path):
    with pytest.raises(ValueError, match="at r = 1, noise = -2: noise must be at least 0"):
        scan({"r": [1], "noise": [1, 2, -2]}, checkpoint=tmp_path / "scan")
    assert not computed and not (tmp_path / "scan").exists()


def test_a_warning_names_its_first_point_and_a_failure_its_own():
    model = lte.CustomModel("r u (1 - u) + k u^2", "u", HALF, 0.1, {"r": 1.0, "k": 0.0})
    front, options = lte.Problem(model, "x < 2", lte.Neumann(), 8), OPTIONS | {"n": 16}
    with pytest.warns(lte.ResolutionWarning, match=r"at r = 20 \(and at 1 other point\): the grid"):
        lte.scan(front, first_node, {"r": [1, 20, 30]}, **options)
    with (
        pytest.raises(RuntimeError, match=r"at k = 9: path \d blew up"),
        pytest.warns(lte.ResolutionWarning),
    ):
        lte.scan(front, first_node, {"k": [0.1, 9, 0.2]}, **options | {"dt": 1 / 16})


def test_species_on_a_network():
    model = lte.Coupled.parse("da = -k a dt + sqrt(a) dW; db = k a dt", HALF, {"k": 1})
    network = lte.Network([[0, 1], [0, 0]], 10, ["from", "to"])
    problem = lte.Problem(model, {"a": [1, 0], "b": 0}, network=network)
    over = {"k": [0.5, 2], "diffusivity.a": [0.3, 1]}
    found = lte.scan(problem, lambda u: u, over, samples=200, dt=1 / 32, scheme="strang", key=KEY)
    data = found.to_xarray().sel(species="a", t=1)
    for k, rate in (0.5, 1), (2, 0.3):
        own = data.sel({"k": k, "diffusivity.a": rate})
        assert_within_error(
            own["mean"], own.stderr, linalg.expm([[-k - rate, 0], [rate, -k]])[:, 0]
        )


def test_it_saves_and_loads(tmp_path):
    start = lte.Problem(GROWTH.model, 1.0, lte.Periodic(), 2 * np.pi)
    for over in {"u0": [1, 2], "r": [3]}, [{"u0": 1, "r": 3}, {"u0": 2, "r": 3}]:
        found = lte.scan(start, lambda u: {"u": u}, over, out=tmp_path / "s.nc", **OPTIONS)
        loaded = lte.load(tmp_path / "s.nc")
        np.testing.assert_array_equal(loaded.mean["u"], found.mean["u"])
        assert list(loaded.over) == ["u0", "r"] and loaded.problem.model.params["r"] == 3
        data = loaded.to_xarray().isel(t=0).squeeze()
        assert (data.mean_u == data.u0).all() and data.mean_u.dims[-1] == "x"


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"R": [1]}, "Did you mean 'r'"),
        ({"r": []}, "give a list of numbers"),
        ({"r": [1, math.nan]}, r"over\['r'\]\[1\] is nan"),
        ({"u0": [1]}, "u0 is not one number"),
        ([{"r": 1}, {"noise": 1}], r"over\[1\] names"),
        ([1, 2], "over must be a dict"),
    ],
)
def test_faulty_points_are_refused(over, message):
    with pytest.raises(ValueError, match=message):
        scan(over)


def test_a_name_that_could_mean_two_things_is_refused():
    own = lte.Problem(lte.CustomModel("u0 - u", "u", HALF, params={"u0": 1}), 1, lte.Periodic())
    with pytest.raises(ValueError, match="both a key of params and a part of the problem"):
        lte.scan(own, first_node, {"u0": [3]}, key=KEY)
    with pytest.raises(ValueError, match=r"name one, as in 'diffusivity\.I'"):
        lte.scan(lte.presets.sir(), first_node, {"diffusivity": [3]}, key=KEY)


def test_a_parameter_of_a_correlation_and_a_name_that_xarray_has_taken(tmp_path):
    model = lte.CustomModel("0", "1", (-math.inf, math.inf), params={"mean": 1.0})
    problem = lte.Problem(model, 0, lte.Periodic(), 8, 1e-6, correlation="exp(-(r/mean)^2)")
    options = {"n": 8, "samples": 2000, "key": KEY, "out": tmp_path / "s.nc"}
    lte.scan(problem, lambda u: u[0] * u[1], {"mean": [0.5, 1.5]}, **options)
    found = lte.load(tmp_path / "s.nc")
    assert_within_error(found.mean[:, 0], found.stderr[:, 0], np.exp(-(found.over["mean"] ** -2)))


def test_what_would_scan_nothing_is_refused():
    model = lte.CustomModel("u", "u", HALF, "s", {"r": 1.0, "s": 0.3})
    with pytest.raises(ValueError, match="no formula reads r"):
        lte.scan(lte.Problem(model, 1.0, lte.Periodic()), first_node, {"s": [1], "r": [1]}, key=KEY)
    with pytest.raises(ValueError, match="a velocity first"):
        scan({"velocity": [1]})
    with pytest.raises(ValueError, match="only `solve` also passes a grid"):
        lte.scan(GROWTH, lambda u, grid: u, {"r": [1]}, key=KEY)


def test_a_mean_that_is_not_finite_names_its_point():
    with pytest.warns(UserWarning, match="at 1 of the points, first at r = -2"):
        lte.scan(GROWTH, lambda u: (u[0] - 1) ** 0.5, {"r": [2, -2]}, **OPTIONS)
    with pytest.warns(UserWarning, match="at 2 of the points"):
        lte.scan(GROWTH, lambda u: (u[0] - 1) ** 0.5, {"r": [-3, -2]}, **OPTIONS)


def test_a_mask_explains_a_gap_in_a_field_but_not_a_mean_that_is_lost():
    island = lte.Problem(GROWTH.model, 1.0, lte.Neumann(), 8, mask="x < 4.5")
    fields = lte.scan(island, lambda u: u, {"r": [0, 1]}, **OPTIONS).mean
    assert np.isfinite(fields[..., :5]).all() and np.isnan(fields[..., 5:]).all()
    with pytest.warns(UserWarning, match="at 2 of the points.*nanmean"):
        lte.scan(island, lambda u: u[3:7], {"r": [0, 1]}, **OPTIONS)
    with pytest.warns(UserWarning, match="at 2 of the points"):
        lte.scan(island, lambda u: (u - 0.9) ** 0.5, {"r": [-3, -2]}, **OPTIONS)


def test_it_is_refused_inside_jit():
    with pytest.raises(ValueError, match="inside jit"):
        jax.jit(lambda: scan({"r": [1]}))()


def test_the_pictures_show_the_numbers():
    over = {"r": [2, 0.5, 1], "noise": [0.001, 0.01, 0.1]}
    found = lte.scan(GROWTH, lambda u: {"one node": u[0], "field": u}, over, **OPTIONS)
    means = np.asarray(found.mean["one node"])[[1, 2, 0]]
    ax = found.plot(entry="one node").axes[0]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], means[..., -1].T)
    ax = found.plot_map("noise", "r", entry="one node", at={"t": 0.5}).axes[0]
    np.testing.assert_allclose(ax.collections[0].get_array(), means[..., 1])
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_title()) == ("log", "linear", "t = 0.5")
    ax = found.plot_curves("x", entry="field", at={"r": 2, "noise": 0.1}).axes[0]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), found.mean["field"][0, 2, -1])
    plt.close("all")
    with pytest.raises(ValueError, match=r"r, noise, x vary; fix some, as in at="):
        found.plot_curves()
    with pytest.raises(ValueError, match=r"its values are 0\.5, 1, 2"):
        found.plot_curves(at={"r": 3})


def test_the_command(tmp_path, capsys):
    line = "scan --drift r*u --diffusion u --bounds 0,inf --u0 1 --boundary periodic --length 8"
    line += " --n 8 --samples 8 --noise 0.01 --scheme matched2 --quiet --plot"
    assert run([*line.split(), "--out", str(tmp_path / "s.nc"), "--over", "r=1:2:3"]) == 0
    assert re.search(r"\n1\.5 +4\.4\d+ ± ", capsys.readouterr().out)
    found = lte.load(tmp_path / "s.nc")
    assert_within_error(found.mean["mean"][:, 0], found.stderr["mean"][:, 0], np.exp([1, 1.5, 2]))
    assert (tmp_path / "s.png").exists()
    assert run([*line.split()[:-1], "--over", "r=0:2:3:log"]) == 2
    assert "FIRST:LAST:COUNT" in capsys.readouterr().err
