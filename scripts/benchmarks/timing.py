"""The benchmark's sections, their reports, and the memory of a process."""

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
