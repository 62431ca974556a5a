"""The table, the report and the exit status of `jaxlte check`."""

import json
import math

import jax
import pytest

from jaxlte._check import suite
from jaxlte._check.finding import Finding
from jaxlte._cli.main import run
from jaxlte._reaction import exact
from tests.support.processes import start_command
from tests.support.wrong_samplers import NoThinning

pytestmark = pytest.mark.slow


@pytest.fixture
def check(monkeypatch, tmp_path):
    """Runs the command on these checks alone."""
    monkeypatch.chdir(tmp_path)

    def command(checks, *flags):
        monkeypatch.setattr(suite, "all_checks", lambda is_quick: checks)
        return run(["check", *flags])

    jax.jit(abs)(1.0)  # JAX decides at its first compilation whether the process has a cache
    yield command
    jax.config.update("jax_enable_compilation_cache", True)


def test_it_goes_on_past_failures_and_reports_them(check, monkeypatch, tmp_path, capsys):
    def crash():
        raise MemoryError("the card is\nfull")

    monkeypatch.setattr(exact, "ClosedFormSDE", NoThinning)
    real = suite.correctness(is_quick=True)
    checks = {
        "sampler": real["the paper's sampler"],
        "crash": crash,
        "not a number": lambda: Finding({"x": math.nan}, "error", 1),
        "last": real["additive noise"],
    }
    assert check(checks, "--out", "report.json") == 1
    table = capsys.readouterr().out
    assert "Failed: sampler; crash; not a number." in table and jax.__version__ in table
    assert "MemoryError: the card is full" in table
    report = json.loads((tmp_path / "report.json").read_text(), parse_constant=pytest.fail)
    assert [row["status"] for row in report["checks"]] == ["failed"] * 3 + ["ok"]
    assert (report["format_version"], report["passed"]) == (1, False)


def test_it_replaces_only_its_own_report(check, tmp_path):
    checks = {"timing": lambda: Finding({"x": 1e9}, "s")}
    assert [check(checks, "--out", "report.json") for _ in range(2)] == [0, 0]
    (tmp_path / "notes.json").write_text("{}")
    never = {"never": lambda: pytest.fail("the output is checked first")}
    assert [check(never, "--out", name) for name in ("notes.json", "nowhere/r.json")] == [2, 2]
    assert (tmp_path / "notes.json").read_text() == "{}"


def test_a_device_that_does_not_start_is_one_line():
    process = start_command("check", JAX_PLATFORMS="cuda", CUDA_VISIBLE_DEVICES="")
    line = process.communicate(timeout=120)[1].splitlines()[-1]
    assert process.returncode == 1 and "Unset JAX_PLATFORMS" in line
