"""The benchmark's sections, their reports, and the memory of a process."""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

SECTIONS: dict[str, Callable[[], None]] = {}


def section(function: Callable[[], None]) -> Callable[[], None]:
    SECTIONS[function.__name__] = function
    return function


def report(measure: str, value: float, target: str = "", detail: str = "") -> None:
    verdict = ""
    if target:
        relation, limit = target.split()
        is_met = value <= float(limit) if relation == "<=" else value >= float(limit)
        verdict = f"(target {target}: {'met' if is_met else 'MISSED'})"
    print(f"  {measure:<52}{value:10.3g}  {verdict} {detail}".rstrip(), flush=True)


def peak_memory(script: str) -> int:
    """In bytes, for a new process. Linux only."""
    script += "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    output = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", script], cwd=Path(__file__).parents[1]
    )
    return 1024 * int(output.split()[-1])


def anew(function: Callable[..., dict], *arguments: object, repeats: int = 3) -> dict[str, float]:
    """The medians of its figures over some new processes, with no cache on the disk."""
    script = f"import json, jax; from {function.__module__} import {function.__name__} as call"
    script += f"; jax.devices(); print(json.dumps(call(*{arguments!r})))"
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command, folder = [sys.executable, "-W", "ignore", "-c", script], Path(__file__).parents[1]
    runs = [
        json.loads(subprocess.check_output(command, cwd=folder, env=environment))
        for _ in range(repeats)
    ]
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}
