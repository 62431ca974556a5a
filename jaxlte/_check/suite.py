"""The list of checks, and how one is run."""

import dataclasses
import math
import platform
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import Any, Literal

import jax

from .._core.tracing import enable_x64
from .._core.version import __version__
from . import guarantees, speed
from .closed_forms import SCORES
from .finding import Finding, NotApplicable
from .guarantees import default_device
from .scores import TOLERANCE

FORMAT_VERSION = 1
Check = Callable[[], Finding]


def _law(score: Callable[[int], float], repeats: dict[str, int]) -> Finding:
    scores = {}
    for precision, count in repeats.items():
        with enable_x64(precision == "float64"):
            scores[precision] = score(count)
    return Finding(scores, "standard errors off", TOLERANCE)


def correctness(is_quick: bool) -> dict[str, Check]:
    repeats = {"float32": 1} if is_quick else {"float32": 8, "float64": 2}
    return {name: partial(_law, score, repeats) for name, score in SCORES.items()} | {
        "bounds": guarantees.bounds,
        "exact zeros": guarantees.exact_zeros,
        "mass": guarantees.mass,
        "precision of products": guarantees.products,
        "same key on the CPU": guarantees.same_as_cpu,
        "stopped and resumed": guarantees.resuming,
    }


def timings(is_quick: bool) -> dict[str, Check]:
    """Each size gets enough work to hide the cost of a call."""
    many, seconds = (2**14, 0.15) if jax.default_backend() == "cpu" else (2**17, 0.4)
    sizes = {"64 nodes, 256 paths": (64, 1, 256)}
    if not is_quick:
        sizes |= {f"64 nodes, {many:,} paths": (64, 1, many), "1024 x 1024 nodes": (1024, 2, 1)}
    seconds /= 4 if is_quick else 1
    return {name: partial(speed.steps_of, *size, seconds) for name, size in sizes.items()}


def all_checks(is_quick: bool) -> dict[str, Check]:
    """The first answer leads, while nothing is compiled."""
    return {"first answer": speed.first_answer} | correctness(is_quick) | timings(is_quick)


@dataclasses.dataclass(frozen=True)
class Verdict:
    """How one check ended. One that was skipped or raised an error has a note and no finding."""

    name: str
    status: Literal["ok", "FAILED", "skipped", "timed"]
    finding: Finding | None
    note: str
    seconds: float

    def record(self) -> dict[str, Any]:
        """For JSON, which has no NaN."""
        figures, unit, limit = self.finding or ({}, None, None)
        return {
            "name": self.name,
            "status": self.status.lower(),
            "figures": {name: x if math.isfinite(x) else None for name, x in figures.items()},
            "unit": unit,
            "limit": limit,
            "note": self.note,
            "seconds": round(self.seconds, 2),
        }


def verdict_of(name: str, check: Check) -> Verdict:
    """On one device, and in float32 unless the check says otherwise. An error is a failure."""
    began, finding, note = time.perf_counter(), None, ""
    status: Any
    try:
        with (
            jax.default_device(default_device()),
            enable_x64(False),
            # The grids are coarse on purpose: a check knows the truth for its grid.
            warnings.catch_warnings(action="ignore", category=UserWarning),
        ):
            finding = check()
        status = "timed" if finding.limit is None else "ok" if finding.passes else "FAILED"
    except NotApplicable as reason:
        status, note = "skipped", str(reason)
    except Exception as error:
        status, note = "FAILED", " ".join(f"{type(error).__name__}: {error}".split())
    return Verdict(name, status, finding, note, time.perf_counter() - began)


def machine() -> dict[str, str]:
    """The device, and the versions of what the results depend on."""
    try:
        device = default_device()
    except (AssertionError, RuntimeError) as error:  # the first, if no named platform is installed
        raise RuntimeError(
            "JAX cannot start its device. Unset JAX_PLATFORMS, or check the card's driver and "
            f"install the extra cuda13 or cuda. {error}"
        ) from error
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "runtime": " ".join(device.client.platform_version.split()),
        "jaxlte": __version__,
        "jax": jax.__version__,
        "jaxlib": metadata.version("jaxlib"),
        "python": platform.python_version(),
    }
