import shutil

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray

import jaxlte as lte
from jaxlte._core.tracing import enable_x64
from tests.support.cases import DATA

MODEL = lte.CustomModel("k*sin(pi*u)", "u*(1-u)", (0, 1), 0.5, {"k": 0.3})
PROBLEM = lte.Problem(MODEL, lambda x: x / 4, lte.Dirichlet(0, 1), length=2, diffusivity=0.5)
OPTIONS = {"n": 4, "t1": 1.0, "dt": 0.1, "samples": 6, "ts": [0, 0.3, 1], "scheme": "exp"}


@pytest.fixture(scope="module")
def solution():
    with enable_x64(True):
        return jax.device_get(lte.simulate(PROBLEM, key=jax.random.key(7), **OPTIONS))


def test_a_solution_comes_back_whole_and_can_be_repeated(solution, tmp_path):
    solution.save(tmp_path / "run.nc")
    loaded = lte.load(tmp_path / "run.nc")
    assert loaded.us.dtype == "float64"
    assert jax.tree.structure(loaded) == jax.tree.structure(solution)
    np.testing.assert_equal(jax.tree.leaves(loaded), jax.tree.leaves(solution))
    np.testing.assert_array_equal(lte.repeat(loaded).us, solution.us)
    dataset = xarray.load_dataset(tmp_path / "run.nc")
    assert dataset["u"].dims == ("sample", "t", "x")
    expected = {"seed": 7, "format_version": 3, "jaxlte_version": lte.__version__}
    assert (expected | {"drift": "k*sin(pi*u)"}).items() <= dataset.attrs.items()


def test_an_estimate_keeps_its_structure(key, tmp_path):
    def fn(u):
        return {"a/b": u, "pair": (u[0], [u[:2, None] * u[None, :3]])}

    estimate = lte.expectation(PROBLEM, fn, key=key, **OPTIONS)
    estimate.save(tmp_path / "mean.nc")
    loaded = lte.load(tmp_path / "mean.nc")
    assert jax.tree.structure(loaded) == jax.tree.structure(estimate)
    np.testing.assert_equal(jax.tree.leaves(loaded), jax.device_get(jax.tree.leaves(estimate)))


def test_format_1_files_open():
    solution, estimate = (lte.load(DATA / "format-1" / f"{n}.nc") for n in ("solution", "estimate"))
    assert solution.us.shape == (6, 3, 5) and solution.settings["seed"] == 7
    assert solution.problem.model.params == {"k": 0.3}
    np.testing.assert_allclose(estimate.mean["field"], solution.us.mean(axis=0), atol=1e-6)


def test_format_2_files_open():
    names = "solution", "observation", "passage"
    solution, observation, passage = (lte.load(DATA / "format-2" / f"{n}.nc") for n in names)
    assert solution.us.shape == (3, 2, 3, 2) and solution.settings["bounds"] == [0, np.inf]
    problem = solution.problem
    assert problem.model.params["r"].values.tolist() == [[1, 2], [3, 4]]
    assert problem.boundary["x+"].rate == 2 and problem.correlation.length == 0.5
    tops = np.nanmax(solution.us, axis=(2, 3))
    np.testing.assert_allclose(observation.values["top"], tops, 1e-6)
    np.testing.assert_array_equal(np.isfinite(passage.times), (tops > 0.7).any(axis=1))


def test_a_failed_write_leaves_the_old_file(solution, tmp_path, monkeypatch):
    def fail(dataset, store):
        raise OSError("disk full")

    (tmp_path / "run.nc").write_bytes(b"old")
    monkeypatch.setattr(xarray.Dataset, "dump_to_store", fail)
    with pytest.raises(OSError, match="disk full"):
        solution.save(tmp_path / "run.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_unreadable_files(solution, tmp_path):
    path = tmp_path / "run.nc"
    solution.to_xarray().assign_attrs(format_version=5).to_netcdf(path)
    with pytest.raises(ValueError, match=r"format version 5.*upgrade"):
        lte.load(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        lte.load(path)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda d: d.assign_attrs(settings=d.settings.replace("dirichlet", "odd")),
            "damaged.*'odd'",
        ),
        (lambda d: d.assign_attrs(settings="[]"), "damaged"),
        (lambda d: d.assign_attrs(kind="poem"), "damaged.*poem"),
        (lambda d: d.drop_vars("u"), "damaged"),
        (lambda d: d.drop_attrs(), "another program's"),
    ],
)
def test_spoiled_files_say_what_they_are(spoil, message, solution, tmp_path):
    spoil(solution.to_xarray()).to_netcdf(tmp_path / "run.nc")
    with pytest.raises(ValueError, match=message):
        lte.load(tmp_path / "run.nc")


def test_python_coefficients_cannot_be_repeated_from_a_file(key, tmp_path):
    model = lte.CustomModel(lambda u: u * (1 - u), "u*(1-u)", (0, 1))
    lte.simulate(lte.Problem(model, 0.5), key=key, out=tmp_path / "run.nc", **OPTIONS)
    with pytest.raises(ValueError, match="Python function"):
        lte.repeat(lte.load(tmp_path / "run.nc"))


def test_plots_show_the_data(solution):
    mesh = solution.plot_path(2).axes[0].collections[0]
    np.testing.assert_array_equal(mesh.get_array(), solution.us[2].T)
    axes = solution.plot_band(coverage=1).axes[0]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), solution.us[:, -1].mean(axis=0))
    band = axes.collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == 1, 1].max() == solution.us[:, -1, 2].max()
    plt.close("all")
    with pytest.raises(ValueError, match="path is 6"):
        solution.plot_path(6)


@pytest.mark.parametrize("part", ["drift", "u0"])
def test_repeat_warns_of_a_changed_function(part, key):
    now = {"drift": 1.0, "u0": 1.0}
    model = lte.CustomModel(lambda u: now["drift"] * u * (1 - u), "u*(1-u)", (0, 1))
    problem = lte.Problem(model, lambda x: now["u0"] * np.sin(x))
    now[part] = 0.5  # what counts is the value in the run
    first = lte.simulate(problem, key=key, **OPTIONS)
    now[part] = 0.25
    with pytest.warns(UserWarning, match=f"its {part} changed"):
        lte.repeat(first)
    now[part] = 0.5
    np.testing.assert_array_equal(lte.repeat(first).us, first.us)


@pytest.mark.parametrize("name", ["checkpoints", "checkpoints/model.pt", "run.json"])
def test_a_foreign_file_in_a_checkpoint_folder_is_named(name, key, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(ValueError, match=rf"{(tmp_path / name).name} .*Choose another folder\.$"):
        lte.simulate(PROBLEM, key=key, checkpoint=tmp_path, **OPTIONS)
    assert (tmp_path / name).read_text() == "mine"


def test_files_of_format_3_open():
    solution, answer = (lte.load(DATA / "format-3" / f"{n}.nc") for n in ("solution", "answer"))
    rate = solution.problem.model.params["r"]
    assert (rate.times.tolist(), rate.placement) == ([0, 1], "cells")
    np.testing.assert_allclose(lte.repeat(solution).us, solution.us, rtol=1e-5)
    assert answer.converged and 0 < answer.error["square"][0] < 1e-3 and "n = 16" in str(answer)


@pytest.mark.usefixtures("unoptimised")
def test_stored_species_on_a_network_and_a_stored_scan_open(tmp_path):
    towns, scan = (lte.load(DATA / "format-3" / f"{n}.nc") for n in ("towns", "scan"))
    assert towns.species == ("S", "I") and towns.to_xarray().node.values.tolist() == ["a", "b", "c"]
    np.testing.assert_allclose(lte.repeat(towns).us, towns.us, rtol=1e-4)
    assert scan.mean.shape == (2, 1) and scan.over["b"].tolist() == [1, 2]
    folder = shutil.copytree(DATA / "format-3" / "scan", tmp_path / "scan")
    options = {"t1": 0.5, "samples": 2, "key": jax.random.key(0), "checkpoint": folder}
    again = lte.scan(towns.problem, jnp.mean, {"b": [2]}, **options)
    np.testing.assert_array_equal(again.mean[0], scan.mean[1])
