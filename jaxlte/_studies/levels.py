"""The grids of a convergence study, and where a coarse one sits in the reference."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .._core import checks
from .._domains.domain import Domain
from .._ensemble.schedule import step_count
from .._problems.problem import LATTICE, Intervals, Problem, is_lattice, node_names

Indices = Int[np.ndarray, "points"]

# A network has no n. Stored studies label its levels with this one, and seed their runs by it.
NETWORK_LABEL = 2


class Level(NamedTuple):
    """One grid of a study, with its number of steps."""

    n: Any  # one number, or with `fixed_n` one for each axis
    steps: int

    def shared_steps(self, reference: "Level") -> tuple[Indices, Indices]:
        """The times at which both end a step, as step numbers of each. The last is always one."""
        shared = math.gcd(self.steps, reference.steps)
        counts = np.arange(1, shared + 1)
        return counts * (self.steps // shared), counts * (reference.steps // shared)

    def nodes_in(self, reference: "Level", problem: Problem) -> Indices:
        """The flat indices, in the reference's field, of the values that are free on both grids."""
        coarse, fine = Domain(problem, self.n), Domain(problem, reference.n)
        ratios = [b // a for a, b in zip(coarse.space.counts, fine.space.counts, strict=True)]
        shared: Any = (..., *(slice(None, None, ratio) for ratio in ratios))
        index = np.arange(math.prod(fine.shape)).reshape(fine.shape)
        return index[shared][coarse.is_free & fine.is_free[shared]]

    def size(self, problem: Problem) -> int:
        domain = Domain(problem, self.n)
        return len(domain.species) * math.prod(domain.space.counts)


def plan_levels(
    problem: Problem,
    levels: Sequence[int],
    reference: int,
    t1: float,
    fixed_n: Intervals | None,
    dt_factor: float,
    ratios: tuple[float, float] = (1, 1),
) -> tuple[list[Level], Level]:
    """Levels count grid intervals, or steps if `fixed_n` is given. They must nest.

    `ratios` are the default diffusivity dt / dx² of the scheme and of the reference's. Only where
    both are 1 must the times nest too: forcing that would cost the matched scheme its order.
    """
    least = 2 if fixed_n is None else 1
    sizes = sorted({checks.count("each level", size, minimum=least) for size in levels})
    reference = checks.count("reference", reference, minimum=least)
    if not sizes:
        raise ValueError("levels is empty; give a list such as 4, 8, 16.")
    if any(reference % size for size in sizes):
        common = math.lcm(*sizes)
        suggestion = common * math.ceil(max(reference, 2 * sizes[-1]) / common)
        raise ValueError(
            f"levels {sizes} do not nest in the reference {reference}: each must divide it. "
            f"Try the reference {suggestion}."
        )
    if fixed_n is not None:
        n = NETWORK_LABEL if node_names(problem) else Domain(problem, fixed_n).space.n
        n = n if isinstance(n, int) else tuple(n)  # type: ignore[assignment]
        return [Level(n, steps) for steps in sizes], Level(n, reference)

    if is_lattice(problem):
        raise ValueError(
            f"{LATTICE} Give the problem a correlation, or refine time alone with fixed_n."
        )

    def level(n: int, ratio: float) -> Level:
        return Level(n, int(step_count(t1, ratio * dt_factor * Domain(problem, n).natural_step)))

    coarse, fine = [level(n, ratios[0]) for n in sizes], level(reference, ratios[1])
    if ratios == (1, 1) and any(fine.steps % level.steps for level in coarse):
        unit = dt_factor * float(
            Domain(problem, sizes[0]).natural_step * (sizes[0] / math.gcd(*sizes)) ** 2
        )
        raise ValueError(
            f"with t1 = {t1:g} the levels take {[level.steps for level in coarse]} steps, which "
            f"do not nest in the reference's {fine.steps}. Make t1 a multiple of {unit:.10g}, "
            f"such as {unit * max(round(t1 / unit), 1):.10g}."
        )
    return coarse, fine
