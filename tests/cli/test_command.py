import csv
import os
import shlex

import jax
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._cli.main import run
from tests.support.processes import start_command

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


def test_a_real_process_in_float64_fills_its_compilation_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    line = f"simulate sis {SMALL} --precision float64 --out run.nc"
    process = start_command(*line.split(), HOME=str(tmp_path), XDG_CACHE_HOME=str(tmp_path))
    output, error = process.communicate(timeout=300)
    assert process.returncode == 0, error
    assert "float64" in output and lte.load("run.nc").us.dtype == "float64"
    assert list(tmp_path.glob("**/jaxlte/*run_round*"))
