import math
import os
import shlex
from pathlib import Path

import click
import jax
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._cli import summaries
from jaxlte._cli.flags import fresh_key
from jaxlte._cli.main import run
from jaxlte._cli.problem_flags import build_problem, problem_options
from jaxlte._cli.statistics import field_formulas
from jaxlte._domains.domain import Domain
from jaxlte._tolerance.grid_view import GridView

pytestmark = pytest.mark.usefixtures("unoptimised")

TEXT = "# rates\nβ = 2\ndS = -β S I dt\ndI = (β S I - I) dt + 0.1 I dW\n"
MODEL = "--equations sir.txt --bounds 0,inf --length 4 --boundary neumann"
SMALL = "--n 4 --t1 0.1 --dt 0.05 --scheme em --samples 3 --quiet"
START = "--u0 S=1 --u0 'I=0.1(1 + x)'"


def command(line):
    return run(shlex.split(line))


def problem_of(line):
    """What the options build, without a run."""
    options = problem_options(click.Command("read")).make_context("read", shlex.split(line)).params
    return build_problem(4, **options)


def start_of(line):
    return np.asarray(Domain(problem_of(line), 4).initial_field())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("species"))
        Path("sir.txt").write_text(TEXT, encoding="utf-8")
        Path("empty.txt").write_text("\ufeff\r\n", encoding="utf-8")
        Path("wrong.txt").write_text("dS = -S")
        assert command(f"simulate {MODEL} {SMALL} {START} --param β=3 --out a.nc") == 0
    return folder


@pytest.fixture(autouse=True)
def in_the_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def test_a_run_is_that_of_the_library_and_goes_on(capsys):
    model = lte.Coupled.parse(TEXT, (0, math.inf), {"β": 3.0})
    problem = lte.Problem(model, {"S": "1", "I": "0.1(1 + x)"}, lte.Neumann(), 4.0)
    options = {"n": 4, "t1": 0.1, "dt": 0.05, "scheme": "em", "samples": 3}
    first = lte.load("a.nc")
    np.testing.assert_allclose(
        first.us, lte.simulate(problem, key=jax.random.key(0), **options).us, 1e-6
    )
    assert command("repeat a.nc --out b.nc --quiet") == command("extend a.nc --t1 0.2 --quiet") == 0
    np.testing.assert_array_equal(lte.load("b.nc").us, first.us)
    line = f"Saved values of I run from {first['I'].min():.4g} to {first['I'].max():.4g}; 3 of 3"
    assert line in capsys.readouterr().out


def test_a_picture_of_paths_that_start_from_a_result():
    assert command(f"simulate {MODEL} {SMALL} --u0 a.nc --out c.nc --plot --species I,S") == 0
    np.testing.assert_array_equal(lte.load("c.nc").u0, lte.load("a.nc").us[:, -1])
    assert os.path.getsize("c.png") > 10_000


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_from_windows(encoding):
    Path("windows.txt").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    model = problem_of(f"{MODEL} --equations windows.txt --u0 1").model
    assert model.species == ("S", "I") and model.params == {"β": 2}


def test_a_name_goes_before_the_value_for_all():
    np.save("d.npy", [1.0, 2.5])
    problem = problem_of(
        f"{MODEL} --bounds S=0,1 --u0 'x==1' --u0 I=2 --diffusivity S=0 --diffusivity d.npy "
        "--boundary S=dirichlet --boundary x+=robin:2 --boundary I=x-=dirichlet=3 "
        "--correlation W=matern:2"
    )
    assert problem.model.bounds == {"S": (0, 1), "I": (0, math.inf)}
    assert [problem.u0[name].text for name in "SI"] == ["x==1", "2"]
    assert problem.diffusivity["S"] == 0 and isinstance(problem.diffusivity["I"], lte.Gridded)
    walls = problem.boundary
    assert (walls["S"].left, walls["I"]["x-"].left, walls["I"]["x+"].rate) == (0.5, 3, 2)
    assert problem.correlation[0].length == 2


def test_a_preset_keeps_what_is_not_given():
    problem = problem_of("brusselator --param b=4 --u0 v=1 --diffusivity u=2")
    assert problem.diffusivity == {"u": 2, "v": 10} and problem.model.params["b"] == 4
    assert problem.u0["u"] == 2 and isinstance(problem.boundary, lte.Periodic)
    assert problem_of("sis --boundary dirichlet --u0 0 --u0 1").boundary.left == 0.5


def test_files_give_each_species_its_own_start(key):
    last = lte.load("a.nc").us[:, -1]
    np.testing.assert_array_equal(start_of(f"{MODEL} --u0 S=a.nc:I --u0 a.nc"), last[:, [1, 1]])
    np.testing.assert_array_equal(start_of("logistic --length 4 --u0 a.nc:I"), last[:, 1])
    assert fresh_key(problem_of(f"{MODEL} --u0 1 --u0 I=a.nc"), key) != key
    Path("start.csv").write_text("x,I,S\n0,1,3\n4,2,4\n")
    np.save("rows.npy", [[3, 3.5, 4], [1, 1.5, 2]])
    for file in ("start.csv", "rows.npy"):
        np.testing.assert_allclose(start_of(f"{MODEL} --u0 {file}")[:, ::4], [[3, 4], [1, 2]])
    assert start_of(f"{MODEL} --u0 1 --u0 I=rows.npy").shape == (2, 2, 5)


def test_read_map_needs_a_species():
    dataset = lte.load("a.nc").to_xarray().isel(sample=[0])
    dataset.to_netcdf("one.nc", engine="h5netcdf")
    np.testing.assert_array_equal(lte.read_map("one.nc", "I").values, dataset.u[0, 0, 1])
    np.testing.assert_array_equal(lte.read_map("one.nc", "u0.I").values, dataset.u0[1])
    np.testing.assert_array_equal(lte.read_map("one.nc", "cells").values, dataset.cells)
    for variable in (None, "u", "u0", "R"):
        with pytest.raises(ValueError, match="holds the species S and I"):
            lte.read_map("one.nc", variable)


@pytest.mark.parametrize(
    ("names", "of", "statistic", "expected"),
    [
        ("SI", None, "total", {"total of S": 8, "total of I": 12, "S at 1": 1, "I at 1": 3}),
        ("SI", "S I x", "max + min_I", {"max + min_I": 51, "S I x at 1": 3}),
        ("SI", "2", "total_S / mean_I", {"total_S / mean_I": 8 / 3, "2 at 1": 2}),
        ("uv", None, "min", {"min of u": 0, "min of v": 3, "u at 1": 1, "v at 1": 3}),
        ("uv", "u", "mean", {"mean": 2, "u at 1": 1}),
    ],
)
def test_statistics_by_species(names, of, statistic, expected):
    model = lte.Coupled(dict.fromkeys(names, "0"), None, (0, math.inf))
    problem = lte.Problem(model, 1.0, lte.Neumann(), 4.0)
    fn = field_formulas("--statistic", [statistic], of, problem, [[1.0]])
    grid, u = GridView(Domain(problem, 4)), np.array([range(5), [3] * 5], np.float32)
    assert jax.jit(lambda u: fn(u, grid))(u) == pytest.approx(expected)


def test_a_summary_stays_short():
    assert summaries._shortened(["line"] * 200)[23:] == ["... and 177 more lines"]
    assert summaries._laws(", ".join(["linear", "additive"] * 100)) == "linear and additive"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate --equations none.txt", "no file 'none.txt'"),
        ("simulate --equations 'dS = -S dt'", "takes the name of a file"),
        ("simulate --equations empty.txt", "empty.txt is empty"),
        ("simulate --equations a.nc", "not a text of equations"),
        ("simulate --equations wrong.txt", "wrong.txt: dS = -S has no dt"),
        ("simulate --equations sir.txt --bounds S=0,1", "--bounds is needed for I"),
        ("simulate --equations sir.txt --bounds 0,many", "write two numbers"),
        (f"simulate sis {MODEL}", "drop it or sis"),
        (f"simulate {MODEL} --drift u", "drop it or --drift"),
        (f"simulate {MODEL} --param beta=1", "names 'beta', which the equations do not use"),
        (f"simulate {MODEL} --u0 S=1", "--u0 is needed for I"),
        (f"simulate {MODEL} --u0 i=1", "Did you mean 'I'?"),
        (f"simulate {MODEL} --u0 1 --u0 0", "twice without a name"),
        (f"simulate {MODEL} --u0 S=1 --u0 S=0", "gives S twice"),
        (f"simulate {MODEL} --u0 a.nc:cells", "not a species"),
        (f"simulate {MODEL} --u0 1 --correlation I=1", "the noises are W"),
        (f"simulate {MODEL} --u0 1 --plot --species R", "the species are S and I"),
        (f"simulate {MODEL} --u0 1 --species I", "--plot and --movie"),
        (f"first-passage {MODEL} {SMALL} --u0 1 --condition 'max < 1'", "'max_I <= 0'"),
        ("simulate logistic --length 4 --u0 a.nc", "a.nc:S on the command line"),
    ],
)
def test_bad_arguments_give_one_line(line, message, capsys):
    assert command(line) == 2
    output, error = capsys.readouterr()
    assert output == "" and error.count("\n") == 1 and message in error
