"""The one value that holds what is known of an equation in a problem."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from .._core.blocks import Packing
from .._core.tracing import Numeric
from .._expression.facts import may_jump, polynomial_degree
from .._expression.timed import Timed, table_of
from .._models.box import Box
from .._models.equation import Equation
from .._models.faces import Faces
from .._models.stand_ins import StandIns
from .directions import Direction
from .rates import Rates, packing_of
from .scalar_sde import ScalarSDE
from .trajectories import STARTS, LipschitzBox, Paces, Trajectories, linearised, lipschitz_boxes

PerSpecies = Float[np.ndarray, "species"]


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    """What the drift does, the direction and the law of each noise, and the scale of each species.

    If `is_known` is false, traced numbers enter. All this was then read from their stand-ins, and
    `is_broken` says at run time if it does not hold for them.
    """

    stand_ins: StandIns
    box: Box
    local: list[Numeric | Timed]  # what it reads of each node, in the run's precision
    start: Float[np.ndarray, "2 species"]  # the range of u0 and of the walls
    duration: float
    trajectories: Trajectories
    # Of each species: its distance from its bound at the start, or later if that is 0.
    scales: Numeric
    typical_scales: PerSpecies  # the same, unless the start is traced
    faces: Faces
    directions: tuple[Direction, ...]
    is_broken: Numeric
    sde: ScalarSDE | None  # of one species under one noise, if that meets the method's assumptions

    @property
    def equation(self) -> Equation:
        return self.stand_ins.equation

    @property
    def is_known(self) -> bool:
        return self.stand_ins.is_known

    @property
    def packing(self) -> Packing:
        return packing_of(self.equation)

    @functools.cached_property
    def drift(self) -> Rates:
        return Rates.of(self.equation, 0, self.local)

    @property
    def blocks(self) -> int:
        """The arguments in which the drift takes the species."""
        return len(self.box.bounds) if self.packing.is_apart else 1

    @property
    def has_edges(self) -> bool:
        """Whether the drift may jump from place to place: it compares x, or reads a map."""
        function, local, used = self.drift.function, self.drift.local, sorted(self.equation.used)
        first, count = -len(local) - self.blocks, len(function.constants) + 1

        def varies(site: Numeric) -> bool:
            table = table_of(site)
            return np.size(site if table is None else table.values[0]) > 1

        maps = (
            k for k in range(len(used), len(local)) if count + first + k in function.expr.inputs
        )
        places = [first + k for k, name in enumerate(used[: len(local)]) if name != "t"]
        return any(varies(local[k]) for k in maps) or may_jump(function, places)

    @property
    def noise_kind(self) -> str:
        """For the record of a run."""
        kinds = ("/".join(sorted({group.kind for group in x.groups})) for x in self.directions)
        return ", ".join(kind or "none" for kind in kinds) or "none"

    @property
    def reach(self) -> tuple[PerSpecies, PerSpecies]:
        """The values between which the drift keeps the field."""
        return self.trajectories.low, self.trajectories.high

    @property
    def unit(self) -> PerSpecies:
        """The unit of each species."""
        if self.sde is not None:
            return np.array([self.sde.unit])
        farthest = self.box.distance(np.array(self.reach)).max(axis=0)
        return np.where((self.box.ends < 2) & (farthest > 0), farthest, self.box.extent)

    @functools.cached_property
    @np.errstate(all="ignore")
    def slopes(self) -> Float[np.ndarray, "states species species"]:
        """The drift's Jacobian along the trajectories, with the typical numbers."""
        states, sites = self.trajectories[:2]
        return linearised(self.stand_ins.typical, self.box, states, sites, self.typical_scales)[1]

    @functools.cached_property
    def _paces(self) -> Paces:
        return Paces.of(self.slopes)

    @property
    def pace(self) -> float:
        """The usual rate at which departures grow or turn."""
        return float(np.quantile(np.maximum(self._paces.growth, self._paces.turning), 0.9))

    @property
    def fastest_rate(self) -> float:
        """At which a departure grows, turns or decays anywhere along the trajectories."""
        own = abs(np.diagonal(self.slopes, 0, 1, 2))
        return float(max(own.max(), self._paces.growth.max(), self._paces.turning.max()))

    @property
    def turns(self) -> float:
        """The radians through which a cycle of the species goes in the run."""
        return float(np.quantile(self._paces.turning, 0.9)) * self.duration

    @functools.cached_property
    @np.errstate(all="ignore")
    def lipschitz_boxes(self) -> list[LipschitzBox]:
        """There are none unless the drift is a low polynomial, and the same everywhere."""
        degree = polynomial_degree(self.drift.function, self.blocks)
        if degree > 3 or not self.is_known or self.equation.reads_site(0):
            return []
        boxes = lipschitz_boxes(
            self.stand_ins.typical, self.box, self.trajectories, self.typical_scales
        )
        if degree <= 1:
            return [LipschitzBox(self.box.lower, self.box.upper, boxes[0].steepness)]
        return boxes

    @functools.cached_property
    @np.errstate(all="ignore")
    def negligible(self) -> PerSpecies:
        """A rate that can only be the limit 0 of a 0 / 0."""
        inside = self.box.states(np.random.default_rng(0), STARTS, self.typical_scales, (-0.5, 0))
        sites = [np.resize(x, STARTS) for x in self.trajectories.sites]
        return 1e-8 * np.nan_to_num(
            abs(self.stand_ins.typical(inside, sites)[:, 0]), posinf=0
        ).mean(axis=0)

    @functools.cached_property
    @np.errstate(all="ignore")
    def noisiness(self) -> PerSpecies:
        """The variance that each gains in unit time, over its size squared."""
        states, sites = self.trajectories[:2]
        variances = np.nan_to_num(self.stand_ins.typical(states, sites)[:, 1:], posinf=0) ** 2
        sizes = self.box.distance(states).mean(axis=0) + self.typical_scales
        return variances.sum(axis=1).mean(axis=0) / sizes**2
