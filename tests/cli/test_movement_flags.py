import shlex
from pathlib import Path

import click
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxlte as lte
from jaxlte._cli import picture_flags
from jaxlte._cli.main import run
from jaxlte._cli.problem_flags import build_problem, noise_option, problem_options
from jaxlte._cli.statistics import field_formulas
from jaxlte._domains.domain import Domain
from jaxlte._tolerance.grid_view import GridView

pytestmark = pytest.mark.usefixtures("unoptimised")

NETWORK = "--network roads.csv --sizes towns.csv"
STILL = f"--drift 0 --diffusion u --bounds 0,inf {NETWORK} --u0 0 --u0 Ayr=1"
SMALL = "--t1 0.1 --dt 0.05 --scheme em --samples 2 --quiet"


def command(line):
    return run(shlex.split(line))


def problem_of(line):
    reader = problem_options(noise_option(click.Command("read")))
    return build_problem(4, **reader.make_context("read", shlex.split(line)).params)


def shown(by_axis):
    return [x.text if callable(x) else np.max(getattr(x, "values", x)) for x in by_axis.values]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {
        "roads.csv": "from,to,rate\nAyr,New Bray,1\nNew Bray,Cole,0.5\n",
        "towns.csv": "name,size,b,S,I,x,y\n"
        "Ayr,4,3,1,.1,0,0\nNew Bray,2,2,.9,0,1,1\nCole,1,1,.8,0,2,0",
        "some.csv": "Cole;0,5\n",
        "wrong.csv": "Ayr,1\nKole,2\n",
    }
    for name, text in files.items():
        Path(name).write_text(text, encoding="utf-8")
    np.savez("flow.npz", u=np.full((3, 3), 2.0), v=np.full((3, 3), 3.0))


@pytest.mark.parametrize(
    ("flags", "parts"),
    [
        ("--velocity -1,0.5", [-1, 0.5]),
        ("--velocity 'max(1, sin(t)),x'", ["max(1, sin(t))", "x"]),
        ("--velocity y=2", [0, 2]),
        ("--velocity y=2 --velocity x=1", [1, 2]),
        ("--velocity flow.npz:u,flow.npz:v", [2, 3]),
    ],
)
def test_a_velocity_for_each_axis(flags, parts):
    assert shown(problem_of(f"logistic --length 1,1 {flags}").velocity) == parts


def test_diffusivities_by_axis_and_both_by_species():
    flags = "--diffusivity 2 --diffusivity y=3 --diffusivity I=1,0.1 --velocity I=y=1"
    problem = problem_of(f"sir --length 1,1 {flags} --transport share")
    assert [shown(problem.diffusivity[name]) for name in "SI"] == [[2, 3], [1, 0.1]]
    assert problem.velocity["S"] is None and shown(problem.velocity["I"]) == [0, 1]
    assert problem.transport == "share"
    assert problem_of("sis --length 1,1 --diffusivity 'max(x, y)'").diffusivity.text == "max(x, y)"


def test_walls_and_the_rivers_own_current():
    problem = problem_of("river --param speed=0.5 --boundary x-=inflow:2")
    assert problem.boundary["x-"].inflow == 2 and isinstance(problem.boundary["x+"], lte.Open)
    assert shown(problem.velocity) == [0.5]
    walls = problem_of("sir --boundary open --boundary 'I=neumann:1+t'").boundary
    assert isinstance(walls["S"], lte.Open) and walls["I"].inflow.text == "1+t"


@pytest.mark.parametrize(
    ("flags", "start"),
    [
        ("--u0 towns.csv", [[1, 0.9, 0.8], [0.1, 0, 0]]),
        ("--u0 I=0 --u0 'I=New Bray=0.2'", [[1, 1, 1], [0, 0.2, 0]]),
        ("--u0 0 --u0 I=some.csv --u0 Ayr=2", [[2, 0, 0], [2, 0, 0.5]]),
        ("--u0 S=towns.csv:b --u0 S=Cole=7 --u0 I=1/2", [[3, 2, 7], [0.5] * 3]),
    ],
)
def test_starts_by_node(flags, start):
    found = Domain(problem_of(f"sir {NETWORK} {flags}"), 2).initial_field()
    np.testing.assert_allclose(found, start, rtol=1e-6)


def test_coefficients_by_node():
    flags = "--param b=towns.csv --param g=1 --param g=Cole=2 --diffusivity I=Ayr=0"
    problem = problem_of(f"sir {NETWORK} --undirected --u0 1 {flags} --noise towns.csv:S")
    found = *problem.model.params.values(), problem.diffusivity["I"], problem.model.noise
    assert [x.values.tolist() for x in found] == [[3, 2, 1], [1, 1, 2], [0, 1, 1], [1, 0.9, 0.8]]
    assert len(problem.network.edges) == 4 and problem.network.sizes.tolist() == [4, 2, 1]
    assert problem_of("towns --u0 I=Fell=0.5").u0["I"][[0, -1]].tolist() == [0.001, 0.5]


def test_statistics_at_and_among_nodes():
    problem = problem_of(STILL)
    texts, among = ["mean", "total", "max"], ["New Bray", "Cole"]
    fn = field_formulas("--statistic", texts, None, problem, ["Cole"], among)
    found = fn(jnp.array([9.0, 1, 4]), GridView(Domain(problem, 2)))
    assert found == {"mean": 2, "total": 6, "max": 4, "u at Cole": 4}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate sis --length 1,1 --velocity 1", "as in 1,0"),
        ("simulate sis --velocity 0,5", "decimal points"),
        ("simulate sis --velocity y=1", "the axes here are x"),
        ("simulate sis --length 1,1 --diffusivity x=1", "leaves out the axis y"),
        ("simulate sir --velocity J=1", "names 'J'"),
        ("simulate river --boundary inflow", "inflow:AMOUNT"),
        ("simulate sis --undirected", "describe --network"),
        ("simulate sis --network none.csv", "no file 'none.csv'"),
        (f"simulate {STILL} --n 64", "--n has no meaning"),
        (f"converge {STILL} --boundary neumann", "--boundary has no meaning"),
        (f"simulate logistic {NETWORK}", "--u0 is needed"),
        (f"simulate logistic {NETWORK} --u0 Ayr=1", "nodes New Bray and Cole"),
        (f"simulate {STILL} --u0 cole=1", "Did you mean 'Cole'"),
        (f"simulate {STILL} --u0 wrong.csv", "wrong.csv, line 2: the network has no node 'Kole'"),
        (f"simulate {STILL} --u0 towns.csv", "no column 'u0'"),
        (f"simulate {STILL} --u0 towns.csv:c", "no column 'c'"),
        (f"simulate {STILL} --plot --positions roads.csv", "roads.csv"),
        (f"observe {STILL} --of 'x u'", "no coordinates"),
        (f"solve {STILL} --tolerance 1 --at 0.5", "names the node '0.5'"),
        ("observe sis --among Ayr", "nodes of a network"),
    ],
)
def test_refusals(line, message, capsys):
    assert command(line) == 2
    assert message in capsys.readouterr().err


def test_a_network_is_run_named_extended_and_drawn(capsys, monkeypatch):
    assert command(f"simulate {STILL} {SMALL} --noise 0.01 --out a.nc") == 0
    out = capsys.readouterr().out
    assert "3 nodes" in out and "Mean of u at t = 0.1: Ayr 0.90" in out and ", New Bray 0.1" in out
    figures, save = [], picture_flags.save_picture
    monkeypatch.setattr(picture_flags, "save_picture", lambda *x: (figures.append(x[0]), save(*x)))
    assert command("extend a.nc --t1 0.2 --out b.nc --plot --positions towns.csv --quiet") == 0
    assert plt.imread("b.png").std() > 0.05
    later, curves = lte.load("b.nc"), figures[0].axes[0].lines
    assert later.us.shape == (2, 1, 3)
    np.testing.assert_allclose([x.get_ydata()[-1] for x in curves], later.us[0, -1], rtol=1e-5)
