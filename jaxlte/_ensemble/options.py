"""The options of a run, checked once."""

import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import Array, Key, PRNGKeyArray

from .._core import checks
from .._problems.problem import Intervals, checked_intervals
from .._schemes.names import resolve_scheme
from .._schemes.scheme import Scheme
from .layout import Devices, resolve_devices
from .schedule import Times, checked_times


class CallOptions(eqx.Module):
    """The options as the user gave them to a call. `simulate` documents each entry."""

    key: Key[Array, ""]
    scheme: Scheme
    n: int | tuple[int, ...] | None = eqx.field(static=True)  # None if no grid is given
    t1: float = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    ts: tuple[float, ...] | str | None = eqx.field(static=True)
    batch_size: int | None = eqx.field(static=True)
    devices: tuple[Any, ...] | None = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    t0: float = eqx.field(static=True)
    dt_reason: str | None = eqx.field(static=True)  # if the user did not choose `dt`
    # False for a study, which keeps the scheme's own step and is meant to be coarse.
    is_resolved: bool = eqx.field(static=True)
    fineness: float = eqx.field(static=True)  # divides the substeps of the drift's flow
    averages_start: bool = eqx.field(static=True)  # over the cells, if it jumps

    def __init__(
        self,
        n: Intervals | None,
        t1: float,
        samples: int,
        key: PRNGKeyArray,
        dt: float | None = None,
        scheme: str | Scheme = "lte",
        ts: Times = None,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool = False,
        t0: float = 0.0,
        dt_reason: str | None = None,
        is_resolved: bool = True,
        fineness: float = 1.0,
        averages_start: bool = True,
    ) -> None:
        self.dt_reason, self.is_resolved = dt_reason, is_resolved
        self.fineness, self.averages_start = fineness, averages_start
        self.n = None if n is None else checked_intervals(n)
        self.scheme = resolve_scheme(scheme)
        self.samples = checks.count("samples", samples)
        self.key = checks.random_key(key)
        self.dt = None if dt is None else checks.positive("dt", dt)
        self.t1 = checks.positive("t1", t1)
        self.t0 = t0
        if self.t1 <= t0:
            raise ValueError(
                f"t1 is {t1:g}, but the paths are at t = {t0:g} already; give a later time."
            )
        self.ts = checked_times(ts, t0, self.t1)
        self.batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
        self.devices = None if devices is None else resolve_devices(devices)
        self.progress = bool(progress)

    def replace(self, **changes: Any) -> "CallOptions":
        return dataclasses.replace(self, **changes)
