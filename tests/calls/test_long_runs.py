"""Runs that are watched, stopped, continued, or kept on disk."""

import errno
import functools
import re
import shutil
import signal
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
from scipy import stats
from tqdm import tqdm

import jaxlte as lte
from jaxlte._checkpoints import journal
from jaxlte._core.lock import claimed
from jaxlte._ensemble import eager, loop, step_plan, windows
from jaxlte._ensemble.step_trial import Trial
from tests.support.cases import DATA
from tests.support.processes import start_command

pytestmark = pytest.mark.usefixtures("unoptimised")

SIS = lte.presets.sis()
OPTIONS = {
    "n": 4,
    "t1": 3.0,
    "ts": [0, 0.5, 0.5, 1, 3],
    "samples": 21,
    "batch_size": 8,
    "scheme": "matched",
}
FELLER = lte.Problem(lte.CustomModel("0", "sqrt(u)", (0, np.inf)), 0.3, lte.Periodic())


def extinct(u):
    return (u == 0).all()


CALLS = {
    "simulate": lambda **more: lte.simulate(SIS, **OPTIONS | more).us,
    "observe": lambda **more: lte.observe(SIS, lambda u: {"top": u.max()}, **OPTIONS | more).values[
        "top"
    ],
    "expectation": lambda **more: lte.expectation(SIS, jnp.square, **OPTIONS | more).stderr,
    "passage": lambda **more: (
        lte.first_passage(SIS, lambda u: u[2] < 0.4, **OPTIONS | {"ts": "all"} | more).times
    ),
}


@pytest.fixture
def short_windows(monkeypatch):
    monkeypatch.setitem(windows._WORK, "cpu", 400)
    monkeypatch.setattr(journal, "SAVE_SECONDS", 0)


@pytest.fixture
def calls(monkeypatch):
    """Counts the windows that are computed, and interrupts the one whose number is `limit`."""
    call, seen = eager.Runner._call, {"count": 0, "lanes": 0, "limit": np.inf}

    def counted(self, carries, window):
        seen["count"] += 1
        seen["lanes"] += carries.paths.size * (window.stop.stage - window.start.stage)
        if seen["count"] >= seen["limit"]:
            raise KeyboardInterrupt
        return call(self, carries, window)

    monkeypatch.setattr(eager.Runner, "_call", counted)
    return seen


@pytest.mark.parametrize("name", CALLS)
def test_an_interrupted_run_resumes_with_the_same_numbers(name, calls, request, key, tmp_path):
    unbroken = CALLS[name](key=key)
    request.getfixturevalue("short_windows")
    calls["count"] = 0
    np.testing.assert_array_equal(CALLS[name](key=key), unbroken)
    whole = calls["count"]
    for _ in range(2):
        calls.update(count=0, limit=whole // 3)
        with pytest.raises(KeyboardInterrupt):
            CALLS[name](key=key, checkpoint=tmp_path)
    calls.update(count=0, limit=np.inf)
    np.testing.assert_array_equal(CALLS[name](key=key, checkpoint=tmp_path), unbroken)
    assert 0 < calls["count"] < 0.7 * whole
    calls["count"] = 0
    np.testing.assert_array_equal(CALLS[name](key=key, checkpoint=tmp_path), unbroken)
    assert calls["count"] == 0


def test_all_windows_and_threads_share_one_program(short_windows, calls, monkeypatch, key):
    # The first probe of the compiler's options takes a while, in which other threads arrive.
    monkeypatch.setattr(eager, "compiler_options", lambda *_: time.sleep(0.2) or {})
    traces, proceed = [], loop.proceed
    monkeypatch.setattr(loop, "proceed", lambda *given: traces.append(1) or proceed(*given))
    eager.compiled_round.cache_clear()
    monkeypatch.setattr(step_plan, "try_step", lambda *_: Trial())  # a program of its own
    CALLS["simulate"](key=key, scheme="exp")
    eager.compiled_round.cache_clear()
    assert calls["count"] > 2 and len(traces) == 1


def test_a_damaged_checkpoint_costs_only_its_own_work(short_windows, calls, key, tmp_path):
    options = {"key": key, "checkpoint": tmp_path, "samples": 8}
    unbroken, whole = CALLS["simulate"](**options), calls["count"]
    second = sorted(tmp_path.glob("checkpoints/kept*"), key=lambda f: f.stat().st_mtime_ns)[1]
    second.write_bytes(second.read_bytes()[:-30])
    for most in (whole // 3, 0):
        calls["count"] = 0
        np.testing.assert_array_equal(CALLS["simulate"](**options), unbroken)
        assert bool(most) <= calls["count"] <= most


def test_a_full_disk_spoils_nothing(short_windows, key, tmp_path, monkeypatch):
    savez, room = np.savez, iter(range(6))

    def write(file, **arrays):
        if next(room, None) is None:
            file.write(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", write)
        with pytest.raises(OSError, match=r"No space left.*Earlier ones are intact"):
            CALLS["simulate"](key=key, checkpoint=tmp_path)
    assert not list(tmp_path.rglob("*.partial"))
    np.testing.assert_array_equal(
        CALLS["simulate"](key=key, checkpoint=tmp_path), CALLS["simulate"](key=key)
    )


def test_other_settings_and_a_second_run_are_refused(key, tmp_path):
    def run(threshold=0.4, problem=SIS, **more):
        lte.first_passage(
            problem,
            lambda u: u[2] < threshold,
            checkpoint=tmp_path,
            **OPTIONS | {"key": key} | more,
        )

    run()
    changes = {
        "seed": {"key": jax.random.key(1)},
        "condition": {"threshold": 0.41},
        "saved times": {"ts": [3]},
        "noise": {"problem": lte.presets.sis(2)},
    }
    for name, change in changes.items():
        with pytest.raises(ValueError, match=f"other settings: .*{name} differs"):
            run(**change)
    with claimed(tmp_path), pytest.raises(ValueError, match="in use"):
        run()


@pytest.mark.slow
def test_really_killed_runs_resume(tmp_path):
    line = [
        "simulate",
        "allen-cahn",
        "--scheme=matched",
        "--n=64",
        "--samples=128",
        "--t1=3",
        "--ts=1,2,3",
        "--quiet",
    ]
    folder, out = tmp_path / "saved", tmp_path / "run.nc"

    def newest():
        return max((f.stat().st_mtime_ns for f in folder.glob("checkpoints/*.npz")), default=0)

    for stop, status in ((signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, 130)):
        before, deadline = newest(), time.monotonic() + 200
        setup = "import jaxlte._checkpoints.journal as journal; journal.SAVE_SECONDS = 0.05"
        process = start_command(*line, "--checkpoint", folder, "--out", out, setup=setup)
        while newest() == before:
            assert process.poll() is None and time.monotonic() < deadline, process.communicate()
            time.sleep(0.01)
        process.send_signal(stop)
        message = process.communicate(timeout=60)[1]
        assert process.returncode == status and "Traceback" not in message and not out.exists()
        for unfinished in tmp_path.glob(".*.partial"):
            with pytest.raises(ValueError, match="unfinished"):
                lte.load(unfinished)
    options = {
        "n": 64,
        "samples": 128,
        "t1": 3.0,
        "ts": [1, 2, 3],
        "scheme": "matched",
        "key": jax.random.key(0),
    }
    resumed = lte.simulate(lte.presets.allen_cahn(), checkpoint=folder, out=out, **options)
    np.testing.assert_array_equal(resumed.us, lte.simulate(lte.presets.allen_cahn(), **options).us)
    assert not list(tmp_path.glob(".*.partial"))


def test_progress_advances_in_time(short_windows, capsys, monkeypatch, key):
    monkeypatch.setattr(
        "jaxlte._ensemble.progress.tqdm", functools.partial(tqdm, mininterval=0, miniters=1)
    )
    CALLS["simulate"](key=key, samples=8, progress=True)
    shown = re.findall(r"(\d)/8 paths, t = ([\d.]+) \[[\d:]+<[\d:]+\]", capsys.readouterr().err)
    assert len({t for paths, t in shown if paths == "0"}) > 5 and shown[-1] == ("8", "3")


def test_out_is_written_as_it_is_made_and_opens_lazily(short_windows, key, tmp_path, monkeypatch):
    expected = CALLS["simulate"](key=key)
    monkeypatch.setattr("jaxlte._core.memory.available_memory", lambda: 100)
    with pytest.raises(ValueError, match="pass out"):
        CALLS["simulate"](key=key)
    solution = lte.simulate(SIS, key=key, out=tmp_path / "run.nc", **OPTIONS)
    assert isinstance(
        solution.us.base if type(solution.us) is np.ndarray else solution.us, np.memmap
    )
    for us in (
        solution.us,
        lte.load(tmp_path / "run.nc").us,
        xarray.load_dataset(tmp_path / "run.nc").u,
    ):
        np.testing.assert_array_equal(us, expected)


def test_observe_sees_simulates_paths_and_is_stored(key, tmp_path):
    def fn(u):
        return {"top": u.max(), "parts": (u, jnp.outer(u, u[:2]))}

    expected = jax.vmap(jax.vmap(fn))(CALLS["simulate"](key=key))
    direct = lte.observe(SIS, fn, key=key, out=tmp_path / "seen.nc", **OPTIONS)
    traced = jax.jit(lambda key: lte.observe(SIS, fn, key=key, **OPTIONS))(key)
    for result in (direct, lte.load(tmp_path / "seen.nc"), traced):
        jax.tree.map(
            functools.partial(np.testing.assert_allclose, atol=1e-5), result.values, expected
        )


def test_first_passages_are_those_of_the_saved_paths(key):
    every = lte.simulate(SIS, key=key, **OPTIONS | {"ts": "all", "t1": 0.5})
    is_met = np.asarray(every.us[..., 2] < 0.4)
    expected = np.where(is_met.any(axis=1), np.asarray(every.ts)[is_met.argmax(axis=1)], np.inf)
    assert 3 < np.isinf(expected).sum() < 18
    for call in (CALLS["passage"], jax.jit(CALLS["passage"], static_argnames="t1")):
        np.testing.assert_allclose(call(key=key, t1=0.5), expected, rtol=1e-6)


def test_extinction_times_follow_their_law_and_cost_only_while_they_last(calls, key, tmp_path):
    passage = lte.first_passage(
        FELLER, extinct, n=4, t1=8, ts="all", samples=40_000, key=key, out=tmp_path / "p.nc"
    )
    for t in (0.25, 1, 8):
        dead = round(40_000 * (1 - passage.survival(t)))
        assert stats.binomtest(dead, 40_000, np.exp(-0.6 / t)).pvalue > 1e-5
    assert calls["lanes"] < 0.3 * 40_000 * 128
    assert (
        passage.quantile(0.5) == pytest.approx(0.6 / np.log(2), abs=0.08)
        and passage.quantile(0.99) == np.inf
    )
    with pytest.raises(ValueError, match="had not met the condition"):
        passage.mean()
    axes = lte.load(tmp_path / "p.nc").plot().axes[0]
    assert (
        axes.lines[0].get_ydata()[-1] == pytest.approx(np.isinf(passage.times).mean())
        and axes.collections
    )
    plt.close("all")
    with pytest.raises(ValueError, match="one true or false"):
        lte.first_passage(FELLER, lambda u: u == 0, key=key)


def test_a_path_may_blow_up_after_its_passage(key):
    problem = lte.Problem(lte.CustomModel("u^2", "u", (0, np.inf), 0), 4.0, lte.Periodic())
    passage = lte.first_passage(problem, lambda u: u[0] > 7, n=4, t1=1, samples=2, key=key)
    assert passage.mean() == pytest.approx(1 / 4 - 1 / 7, rel=0.03)


def test_extend_keeps_the_clock_and_draws_fresh_noise(key, tmp_path):
    model = lte.CustomModel("cos(t)", "1", (-np.inf, np.inf), noise=0.01)
    first = lte.simulate(
        lte.Problem(model, 0.0, lte.Periodic()), n=4, t1=1, key=key, out=tmp_path / "a.nc"
    )
    second = lte.extend(lte.load(tmp_path / "a.nc"), t1=2, key=key, ts=[1, 2])
    third = lte.extend(second, t1=3, key=key, out=tmp_path / "c.nc")
    assert second.ts.tolist() == [1, 2]
    np.testing.assert_array_equal(second.us[:, 0], first.us[:, -1])
    means = np.array([np.mean(part.us[:, -1], axis=1) for part in (first, second, third)])
    np.testing.assert_allclose(means.mean(axis=1), np.sin([1, 2, 3]), atol=2e-3)
    assert np.abs(np.corrcoef(np.diff(means, axis=0, prepend=0)) - np.eye(3)).max() < 4.5 / 50
    np.testing.assert_array_equal(lte.repeat(lte.load(tmp_path / "c.nc")).us, third.us)
    with pytest.raises(ValueError, match="at t = 3 already"):
        lte.extend(third, t1=2, key=key)


def test_a_format_1_result_can_be_extended(key):
    earlier = lte.load(DATA / "format-1" / "solution.nc")
    assert earlier.cells.tolist() == [0.25, 0.5, 0.5, 0.5, 0.25]
    np.testing.assert_array_equal(
        lte.extend(earlier, t1=2, ts=[1, 2], key=key).us[:, 0], earlier.us[:, -1]
    )


def test_a_stored_checkpoint_resumes(calls, tmp_path):
    folder = shutil.copytree(DATA / "format-1" / "run", tmp_path / "run")
    if jax.default_backend() == "cpu":
        solution = lte.simulate(SIS, key=jax.random.key(0), checkpoint=folder, **OPTIONS)
        assert calls["count"] == 0 and 0 < solution.us.min() < 0.45


def test_a_checkpoint_keeps_its_batch_size_on_another_machine(key, tmp_path, monkeypatch):
    def run():
        options = {"n": 4, "t1": 0.25, "samples": 64, "key": key, "checkpoint": tmp_path}
        return lte.expectation(lte.presets.sis(), jnp.mean, **options).mean

    first = run()
    monkeypatch.setattr("jaxlte._ensemble.layout.preferred_batch", lambda *_, **sizes: 16)
    assert run() == first
