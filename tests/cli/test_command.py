import csv
import os
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._cli.main import run
from jaxlte._files.rows import write_csv
from tests.support.processes import start_command

pytestmark = pytest.mark.usefixtures("unoptimised")

SMALL = "--n 4 --t1 0.125 --scheme exp --quiet"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(line):
    return run(shlex.split(line))


def test_simulate_repeat_and_continue(capsys):
    model = "--drift 'k*u*(1-u)' --diffusion 'sin(pi*u)' --bounds 0,1 --param k=2 --noise 0.1"
    setup = f"{model} --boundary dirichlet:0,1 {SMALL}"
    assert command(f"simulate {setup} --u0 x^2 --samples 6 --seed 3 --out a.nc") == 0
    assert "6 of 6 paths are inside [0, 1]" in capsys.readouterr().out
    custom = lte.CustomModel("2*u*(1-u)", "sin(pi*u)", (0, 1), 0.1)
    problem = lte.Problem(custom, lambda x: x**2, lte.Dirichlet(0, 1))
    expected = lte.simulate(problem, n=4, t1=0.125, samples=6, scheme="exp", key=jax.random.key(3))
    np.testing.assert_allclose(lte.load("a.nc").us, expected.us, atol=1e-6)

    assert command("repeat a.nc --out b.nc --quiet") == 0
    np.testing.assert_array_equal(lte.load("b.nc").us, lte.load("a.nc").us)
    assert command(f"simulate {setup} --u0 a.nc --ts 0 --out c.nc --plot") == 0
    np.testing.assert_array_equal(lte.load("c.nc").us, lte.load("a.nc").us)
    assert os.path.getsize("c.png") > 10_000


def test_boundary_table(capsys):
    assert command("boundary-table nagumo --scheme em --samples 50 --out t.csv --quiet") == 0
    with open("t.csv") as file:
        rows = [(row["noise"], row["inside"]) for row in csv.DictReader(file)]
    assert rows == [("2.0", "0"), ("3.0", "0"), ("4.0", "0")]
    assert "0/50" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate heat", "'heat' is not one of"),
        ("simulate", "name a model"),
        ("simulate sis --n many", "not a valid integer"),
        ("simulate sis --n 0", "n must be at least 2"),
        ("simulate sis --dt -1", "dt must be greater than 0"),
        ("simulate sis --scheme rk4", "unknown scheme"),
        ("simulate sis --gamma 0.1", "sis takes no parameter gamma"),
        ("simulate sis --u0 2", "u0 is 2"),
        ("simulate sis --u0 start.csv", "no file 'start.csv'"),
        ("simulate sis --u0 'exec(1)'", "position 1"),
        ("simulate sis --boundary robin", "--boundary is 'robin'"),
        ("simulate sis --param k", "name and a number"),
        ("simulate sis --out missing/run.nc", "does not exist"),
        ("simulate sis --out .", "it is a folder"),
        ("simulate sis --plot run.xyz", "picture format"),
        ("simulate sis --ts all --samples 1000000000", "GiB"),
        ("simulate --drift 0 --diffusion 1 --bounds -1,1 --u0 0", "additive noise"),
        ("simulate --drift 0 --diffusion 1-u^2 --bounds -1,1", "needs --u0"),
        ("simulate sis --scheme em --reaction split", "needs the scheme"),
        ("simulate sis --scheme matched --dt 1", "above 1/2"),
        ("simulate sis --length 1,1 --boundary x=neumann", "leaves out the face y-"),
        ("simulate sis --mask coast.png", "no file 'coast.png'"),
        ("simulate sis --correlation matern", "matern:LENGTH"),
        ("simulate sis --movie run.avi", "movie format"),
        ("first-passage sis --condition max", "compares nothing"),
        ("repeat nothing.nc", "no file"),
        ("converge sis --levels 4,6 --out o", "do not nest"),
        ("converge sis --processes 2", "together"),
    ],
)
def test_bad_arguments_give_one_line(line, message, capsys):
    assert command(line) != 0
    output, error = capsys.readouterr()
    assert output == "" and error.count("\n") == 1
    assert error.startswith("jaxlte: error: ") and message in error
    assert not os.listdir()


@pytest.mark.slow
def test_a_real_process_in_float64_fills_its_compilation_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    line = f"simulate sis {SMALL} --precision float64 --out run.nc"
    process = start_command(*line.split(), HOME=str(tmp_path), XDG_CACHE_HOME=str(tmp_path))
    output, error = process.communicate(timeout=300)
    assert process.returncode == 0, error
    assert "float64" in output and lte.load("run.nc").us.dtype == "float64"
    assert list(tmp_path.glob("**/jaxlte/*run_round*"))


@pytest.mark.parametrize(
    "line",
    [
        f"simulate sis {SMALL} --u0 in.png --out in.png",
        f"simulate sis {SMALL} --plot in.png",
        "boundary-table sis --scheme em --noise 1 --samples 50 --quiet --out in.png",
    ],
)
def test_an_output_replaces_only_its_own_kind(line, capsys):
    path = Path("in.png")
    path.write_text("0.1\n0.2\n0.3\n")
    assert command(line) == 2 and "--force" in capsys.readouterr().err
    assert path.read_text() == "0.1\n0.2\n0.3\n"
    assert command(line + " --force") == 0 and not path.read_bytes().startswith(b"0.1")
    assert command(line) == 0


def test_a_continuation_has_fresh_noise_and_can_be_repeated():
    line = "simulate sis --n 4 --t1 0.001 --noise 0.1 --diffusivity 1e-6 --boundary neumann"
    for start, out in (("0.5", "a.nc"), ("a.nc", "b.nc"), ("b.nc", "c.nc")):
        assert command(f"{line} --scheme exp --quiet --u0 {start} --out {out}") == 0
    steps = np.diff([np.full(2500, 0.5), *(lte.load(f"{n}.nc").us[:, 0, 2] for n in "abc")], axis=0)
    assert np.abs(np.corrcoef(steps) - np.eye(3)).max() < 4.5 / 50
    np.testing.assert_array_equal(lte.repeat(lte.load("c.nc")).us, lte.load("c.nc").us)


def test_users_text_stays_text():
    names = "--test-function=-u*u --test-function 'a$_$=u' --test-function 'u>=0.6'"
    line = "converge sis --levels 4 --reference 4 --t1 0.0625 --scheme exp --samples 8 --quiet"
    assert command(f"{line} {names} --out o") == 0
    with open("o/errors.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["test_function"] for row in rows] == ["'-u*u", "a$_$", "u>=0.6"]
    assert lte.load("o/errors.nc").rows[0]["test_function"] == "-u*u"
    write_csv([{"order": -0.5, "name": "a;=1"}], "t.csv")
    assert Path("t.csv").read_text().splitlines()[1] == "-0.5,a;'=1,1"


@pytest.mark.parametrize(
    ("flags", "method"),
    [
        ("--coordinator 127.0.0.1:1 --processes 2 --process-id 0", "deactivate"),
        ("--distributed", None),
    ],
)
def test_a_given_coordinator_turns_detection_off(flags, method, monkeypatch, capsys):
    def initialize(*arguments, cluster_detection_method, **options):
        raise ValueError(f"detection: {cluster_detection_method}")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setattr(jax.config, "update", lambda name, value: None)
    assert command(f"converge sis {flags}") == 2
    assert f"detection: {method}" in capsys.readouterr().err


def test_from_formulas_and_maps_to_a_movie(capsys):
    Path("u0.txt").write_text("0.1 0.2 0.3\n0.4 0.5 0.6\n")
    np.save("rate.npy", [[1, 2], [3, np.nan]])
    model = (
        "--drift 'r u(1-u)' --diffusion u --bounds 0,inf --param r=rate.npy --noise '0.1(1 + x)'"
    )
    space = "--length 2,1 --n 4,2 --mask valid:rate.npy --diffusivity 1+y --correlation matern:0.5"
    faces = "--boundary neumann --boundary 'x-=dirichlet:max(t,0.4)' --boundary x+=robin:2,0.5"
    line = f"simulate {model} {space} {faces} --scheme matched --t1 0.2 --ts 0,0.1,0.2 --quiet"
    assert command(f"{line} --u0 u0.txt --samples 2 --out a.nc --plot --movie a.gif") == 0
    assert "2 of 2 paths are inside [0, inf]" in capsys.readouterr().out
    first = lte.load("a.nc")
    np.testing.assert_allclose(first.us[0, 0, :, 0], [0.4, 0.45, 0.5, 0.55, 0.6], 1e-6)
    assert first.us[0, 0, 1, 2] == pytest.approx(0.15) and np.isnan(first.us[0, 0, -1, -1])
    assert Path("a.gif").read_bytes().startswith(b"GIF") and Path("a.png").exists()
    assert command("repeat a.nc --out b.nc --quiet") == command(f"{line} --u0 a.nc --out c.nc") == 0
    np.testing.assert_array_equal(lte.load("b.nc").us, first.us)
    np.testing.assert_array_equal(lte.load("c.nc").us[:, 0], first.us[:, -1])
    assert command("extend a.nc --t1 0.4 --ts 0.2,0.3,0.4 --out d.nc --quiet") == 0
    np.testing.assert_array_equal(lte.load("d.nc").us[:, 0], first.us[:, -1])


def test_observe_and_first_passage(capsys):
    line = "stepping-stone --length 1 --n 4 --noise 3 --t1 2 --samples 50 --quiet"
    assert command(f"observe {line} --of 'u(1-u)' --statistic total --ts 0,2 --out o.nc") == 0
    assert (
        command(f"first-passage {line} --of 'u(1-u)' --condition 'max <= 0' --out p.nc --plot") == 0
    )
    total, times = lte.load("o.nc").values["total"], lte.load("p.nc").times
    assert (total[:, 0] == 0.25).all() and ((total[:, 1] == 0) == np.isfinite(times)).all()
    assert "50 of 50 paths met the condition" in capsys.readouterr().out and Path("p.png").exists()
