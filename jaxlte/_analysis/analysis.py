"""The one value that holds what is known of a model."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.bounds import Bounds
from .._core.tracing import Numeric, detached
from .._expression.pointwise import Pointwise
from .._expression.timed import Timed
from .._models.assumptions import End
from .._models.models import QuadraticForm
from .._models.noise_kinds import NoiseKind
from .._models.probes import Probe


class Scope(NamedTuple):
    """What a model is asked to do: where it starts, for how long, and what its drift reads."""

    values: list[Numeric]  # of u at the start and on the walls; traced ones say nothing
    span: tuple[Numeric, Numeric]  # the first and the last time
    # The drift's coordinates by name, then its maps. Each has a last axis of 1, for the paths.
    local: list[Numeric | Timed]
    is_free: Numeric  # at each node


@dataclasses.dataclass(frozen=True)
class Analysis:
    """A model's noise law, its drift's behaviour and its scale, in the problem's own units.

    If `is_known` is false, traced numbers enter f or g. What shapes the run was then judged from
    stand-ins for them, and the fields that are `Numeric` check that judgement when it runs.
    """

    bounds: Bounds
    drift: Pointwise  # on a bound where f is NaN, it gives f's limit
    diffusion: Pointwise
    is_known: bool
    varies: bool  # the drift reads the place, the time or a map
    start: tuple[float, float]  # the range of u0 and of the walls
    reach: tuple[float, float]  # the values between which the drift keeps the field
    # The unit of u on an infinite interval: where g bends, or else how far the field goes.
    span: float
    noise_kind: NoiseKind
    noise_scale: Numeric  # g over the standard shape of its kind
    ends: tuple[End, ...]  # a push of NaN is not known, or not the same everywhere
    steepness: float  # a Lipschitz constant of f, or inf if none is known
    is_driftless: bool = False
    form: QuadraticForm | None = None  # if g is quadratic and f / g is linear
    obstacle: str = ""  # why the paper's sampler cannot take the drift, if so
    vanishes: tuple[Numeric, Numeric] = np.True_, np.True_  # whether f and g do, on the bounds
    # f and g at one point: they carry a derivative exactly if f's or g's parameters do.
    witnesses: tuple[Numeric, Numeric] = 0.0, 0.0
    # For tables, of a custom model: f and g themselves, and concrete ones that are like them.
    probe: Probe | None = None
    typical: Probe | None = None

    @property
    def pools(self) -> tuple[tuple[int, ...], ...]:
        """Species whose sum has a bound. One alone forms none."""
        return ()

    def rates(self, u: Numeric, sites: Sequence[Numeric] = ()) -> tuple[Numeric, Numeric]:
        """f and g without their derivatives, on the host if all is known.

        `sites` are what the drift reads, and broadcast against `u`.
        """
        if self.probe is None:
            assert self.form is not None
            (constant, slope, scale), half = detached(self.form), self.span / 2
            x = (u - self.bounds[0]) / half - 1
            shape = (u - self.bounds[0]) * (self.bounds[1] - u) / half
            return shape * (constant + slope * x), shape * scale
        probe = self.probe
        return dataclasses.replace(probe, f=detached(probe.f), g=detached(probe.g)).plainly(
            u, sites
        )
