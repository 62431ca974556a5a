"""A drift or a noise of several species, applied over whole fields."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.blocks import Blocks, lane_by_lane
from .._core.tracing import Numeric, numpy_rules, shaped, working_dtype
from .._expression.staging import Staged, stage
from .._expression.timed import Timed, now
from .._models.custom import at_site
from .._models.vector_fields import VectorField


class Rates(eqx.Module):
    """Maps the blocks of all species to blocks of their coefficients."""

    function: Staged  # its last constants stand for `local`, and for all blocks but the last
    local: list[Numeric | Timed]

    @classmethod
    def of(
        cls,
        field: VectorField,
        params: PyTree,
        used: frozenset[str],
        local: list[Numeric | Timed],
        is_apart: bool,
    ) -> "Rates":
        """`local` holds the coordinates in `used`, and the maps that have slots in `params`."""
        numbers, rest = eqx.partition((field, params), eqx.is_array_like)
        count, zero = len(field.species), np.zeros((), working_dtype())

        def function(numbers: PyTree, site: list[Array], first: Blocks, last: Array) -> Blocks:
            field, params = eqx.combine(numbers, rest)
            params, place = at_site(used, params, site)
            if not is_apart:
                return [field(params, last, place)]
            return [x[None] for x in field(params, [x[0] for x in (*first, last)], place)]

        first = [zero[None]] * (count - 1) * is_apart
        with numpy_rules():
            like = shaped((1 if is_apart else count,))
            return cls(stage(function, like, numbers, [zero] * len(local), first), local)

    def __call__(self, u: Blocks) -> Blocks:
        count, rank = len(self.local), u[0].ndim
        local = [now(x) for x in self.local]
        local = [x.reshape(*[1] * (rank - x.ndim), *x.shape) for x in local]

        def in_lane(*values: Array) -> Blocks:
            site = (x[0] for x in values[:count])
            return self.function.at_site(*site, *values[count:-1])(values[-1])

        return lane_by_lane(in_lane, jax.tree.map(jnp.asarray, [*local, *u]))
