"""Races between runs, and their reports."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

Run = Callable[[], Any]
SECTIONS: dict[str, Callable[[], None]] = {}


def section(function: Callable[[], None]) -> Callable[[], None]:
    SECTIONS[function.__name__] = function
    return function


def race(runs: dict[Any, Run], repeats: int = 5) -> dict[Any, float]:
    """Median seconds, after a warm-up. The runs take turns, so drift hits all alike."""
    seconds: dict[Any, list[float]] = {name: [] for name in runs}
    for _ in range(repeats + 1):
        for name, run in runs.items():
            began = time.perf_counter()
            jax.block_until_ready(run())
            seconds[name].append(time.perf_counter() - began)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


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
