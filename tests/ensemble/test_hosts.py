"""Checkpoints of two processes, one of which is really killed."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from tests.support.processes import loopback_address, wait_for

pytestmark = pytest.mark.slow

CALLS = """
import jax
import jaxlte as lte

def calls(run=None, scan=None):
    problem, options = lte.presets.nagumo(), {"n": 4, "t1": 1, "ts": [0.5, 1], "samples": 8}
    options |= {"key": jax.random.key(0), "scheme": "matched"}
    yield lte.expectation(problem, lambda u: u[2], checkpoint=run, **options).mean
    over = {"gamma": [0.2, 0.4, 0.6], "diffusivity": [0.5, 1]}
    yield lte.scan(problem, lambda u: u[2], over, batch_size=32, checkpoint=scan, **options).mean
"""
PROCESS = f"""
import json, sys, time
import jax
address, number, folder, slow = sys.argv[1:]
jax.config.update("jax_enable_compilation_cache", False)
jax.distributed.initialize(address, 2, int(number), cluster_detection_method="deactivate")
{CALLS}
from jaxlte._checkpoints import journal
from jaxlte._ensemble import eager, windows
journal.SAVE_SECONDS, windows._WORK["cpu"], call, counts = 0, 100, eager.Runner._call, [0]

def counted(*arguments):
    counts[-1] += 1
    # The process that is to be killed waits for that, part of the way through.
    if (number, len(counts), counts[-1]) == ("1", int(slow), 4):
        open(folder + "/waiting", "w").close()
        time.sleep(300)
    return call(*arguments)

eager.Runner._call, means = counted, []
for mean in calls(folder + "/run", folder + "/scan"):
    means.append(mean.tolist())
    counts.append(0)
print(json.dumps([means, counts[:2]]))
"""


@pytest.mark.usefixtures("unoptimised")
def test_a_run_and_a_scan_resume_after_one_process_is_really_killed(tmp_path):
    def launch(slow):
        address, hurry = loopback_address(), {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
        return [
            subprocess.Popen(
                [sys.executable, "-c", PROCESS, address, str(k), tmp_path, str(slow)],
                env=os.environ | hurry | {"JAX_PLATFORMS": "cpu"},
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
            for k in (0, 1)
        ]

    processes = []
    try:
        for slow in 1, 2:
            processes = launch(slow)
            wait_for((tmp_path / "waiting").exists, *processes)
            processes[1].kill()
            processes[1].communicate()
            assert any("lost contact with another process" in line for line in processes[0].stderr)
            processes[0].kill()
            processes[0].communicate()
            (tmp_path / "waiting").unlink()
        processes = launch(0)
        outputs = [process.communicate(timeout=150) for process in processes]
        assert [process.returncode for process in processes] == [0, 0], outputs
    finally:
        for process in processes:
            process.kill()

    names = {}
    exec(CALLS, names)
    (means, counts), other = (json.loads(out.splitlines()[-1]) for out, _ in outputs)
    assert [means, counts] == other
    for resumed, whole in zip(means, names["calls"](), strict=True):
        np.testing.assert_allclose(resumed, whole, rtol=1e-5)
    # The scan has two rounds, of 46 and 24 stages, with one stage in each call.
    assert counts == [0, 46 + 24 - 3]
