import runpy
from pathlib import Path

import numpy as np
import pytest

import jaxlte as lte
from tests.support.statistics import assert_within_error

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


@pytest.mark.usefixtures("unoptimised")
def test_the_papers_experiments_at_the_quick_size(tmp_path):
    script = runpy.run_path(str(ROOT / "scripts" / "reproduce_paper.py"))
    script["main"].main(["--size", "quick", "--out", str(tmp_path)], standalone_mode=False)
    assert len(list(tmp_path.glob("table-*.csv"))) == 3
    assert all((tmp_path / name / "errors.png").exists() for name in script["PROBLEMS"])


@pytest.mark.usefixtures("unoptimised")
def test_the_published_results_at_the_quick_size(tmp_path):
    script = runpy.run_path(str(ROOT / "scripts" / "reproduce_published.py"))
    for name, part in script["PARTS"].items():
        for row in part(script["SIZES"]["quick"], tmp_path):
            # A short run has not reached the power law, and a grid has a bias of its own.
            slack = {"percolation": 0.5, "turing_threshold": 1e-3}.get(name, 0.01)
            truth = row.published or 1.74
            assert_within_error(row.ours, row.error, truth, slack * truth)
            assert row.error < 0.2 * truth and " ± " in script["shown"](row)


@pytest.mark.parametrize(("peer", "scheme"), [("plain_scan", "exp"), ("paper_sampler", "lte")])
def test_the_benchmarks_peers_solve_the_same_problem(peer, scheme, key):
    problem, paths = lte.presets.allen_cahn(), 4096
    build = runpy.run_path(str(ROOT / "scripts" / "benchmarks" / "peers.py"))[peer]
    squares = np.asarray(build(*[problem] * (peer == "plain_scan"), 4, paths, 1)()) ** 2
    options = {"n": 4, "t1": 1 / 16, "samples": paths, "key": key, "scheme": scheme}
    ours = np.asarray(lte.simulate(problem, dt=1 / 16, **options).us[:, 0, 1:-1]) ** 2
    stderr = np.sqrt((squares.var(axis=0) + ours.var(axis=0)) / paths)
    assert_within_error(squares.mean(axis=0), stderr, ours.mean(axis=0))
