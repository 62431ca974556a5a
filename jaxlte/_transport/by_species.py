"""A transport step for each species, made from the steps for one."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._core.blocks import joined, taken
from .._core.rounding import RandomRounding, Rounding
from .._core.shapes import Fields
from .._core.tracing import Numeric, namespace, to_working
from .._core.trees import replaced
from .generator import Walls


class Still(eqx.Module):
    """Any transport step of a species that does not move."""

    walls: Walls

    def __call__(self, u: Fields, *_: Any) -> Fields:
        return self.walls(u)


class BySpecies(eqx.Module):
    """A part for each species, applied along the first axis. Parts of one form run as one."""

    parts: tuple[Any, ...]
    rows: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    is_stacked: tuple[bool, ...] = eqx.field(static=True)  # else its species share the same part
    # As on a stencil: the largest of the parts, and the most that is allowed.
    ratio: Numeric
    LARGEST_RATIO: float = eqx.field(static=True)
    rounding: RandomRounding = RandomRounding()  # as on a generator

    @classmethod
    def of(cls, parts: Sequence[Any]) -> "BySpecies":
        distinct = {id(part): to_working(part) for part in {id(x): x for x in parts}.values()}
        groups: dict[Any, list[int]] = {}
        for row, part in enumerate(parts):
            leaves, structure = jax.tree.flatten(distinct[id(part)])
            groups.setdefault((structure, *map(np.shape, leaves)), []).append(row)
        members = [[distinct[id(parts[row])] for row in rows] for rows in groups.values()]
        is_stacked = tuple(any(part is not group[0] for part in group) for group in members)
        ratios = [
            np.zeros(()),
            *(x.ratio for x in distinct.values() if hasattr(x, "LARGEST_RATIO")),
        ]
        return cls(
            tuple(
                jax.tree.map(lambda *x: namespace(x).stack(x), *group) if stacked else group[0]
                for group, stacked in zip(members, is_stacked, strict=True)
            ),
            tuple(map(tuple, groups.values())),
            is_stacked,
            namespace(ratios).stack(ratios).max(),
            min(getattr(part, "LARGEST_RATIO", np.inf) for part in parts),
        )

    def __call__(self, u: Fields, *more: Any) -> Fields:
        def applied(part: Any, rows: tuple[int, ...], is_stacked: bool) -> Fields:
            part = replaced(part, Rounding, _for_one_species)
            # The time and the count of the step are set later, and are the same for all.
            axes = jax.tree.map(lambda x: 0 if is_stacked and np.ndim(x) else None, part)
            axes = replaced(axes, Rounding, lambda _: None)
            return jax.vmap(lambda part, u: part(u, *more), (axes, 0))(part, taken([u], rows))

        moved = list(map(applied, self.parts, self.rows, self.is_stacked))
        return taken([joined(moved)], np.argsort(sum(self.rows, ())).tolist())


def _for_one_species(rounding: Rounding) -> Rounding:
    """A count for each path has the axes of a whole field."""
    return (
        type(rounding)(rounding.step[0])
        if rounding.step is not None and rounding.step.ndim
        else rounding
    )
