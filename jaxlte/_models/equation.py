"""The one description of an equation, to which every model is reduced."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.bounds import Bounds
from .._core.tracing import (
    Numeric,
    enable_x64,
    is_in_shard_map,
    known,
    namespace,
    numpy_rules,
    shaped,
)
from .._expression.staging import Staged, stage
from .noise_kinds import NoiseKind
from .params import is_slot
from .species import Names
from .vector_fields import Place, VectorField, by_key


class QuadraticForm(NamedTuple):
    """dx = (1 - x²)((constant + slope x) dt + scale noise dB), with u scaled to x in [-1, 1]."""

    constant: Numeric
    slope: Numeric
    scale: Numeric


class AtSite(NamedTuple):
    """An equation's drift and noises at one place and time."""

    fields: tuple[VectorField, ...]
    params: PyTree
    place: Place

    def __call__(self, index: int, u: Any) -> Any:
        return self.fields[index](self.params, u, self.place)


@dataclasses.dataclass(frozen=True, eq=False)
class Equation:
    """du_k = f_k(u) dt + Σ_j G_kj(u) dW_j at one node, for any number of species and of noises.

    What it reads of a node is a site: the coordinates that it uses, sorted by name, and then the
    values of its maps.
    """

    fields: tuple[VectorField, ...]  # the drift, and then each noise
    params: PyTree  # with slots for the maps
    limits: tuple[Bounds, ...]  # of each species
    noise_names: Names = ("W",)
    has_species_axis: bool = False  # in the fields that a user sees
    # What was seen when the model was built, for when its numbers are traced later.
    numbers_as_built: tuple[Any, ...] = ()
    kind_as_built: NoiseKind | None = None
    form: QuadraticForm | None = None  # of a built-in model, which needs no examination

    @property
    def species(self) -> Names:
        return self.fields[0].species

    @property
    def used(self) -> frozenset[str]:
        """The coordinates that it reads, and t."""
        return frozenset().union(*(field.used for field in self.fields))

    @property
    def site_size(self) -> int:
        return len(self.used) + sum(map(is_slot, jax.tree.leaves(self.params, is_leaf=is_slot)))

    @property
    def is_closed(self) -> bool:
        """Whether no Python function is in it, which could read a global or a traced number."""
        return self.form is not None or all(x.names_read is not None for x in self.fields)

    @property
    def is_scalar(self) -> bool:
        """Whether it is du = f dt + g dW for one species, with a g that reads u alone."""
        is_single = len(self.limits) == 1 and len(self.noise_names) == 1
        return is_single and not self.reads_site(1)

    def reads_site(self, index: int) -> bool:
        """Whether that field may. A function of several species may read any map."""
        field, has_maps = self.fields[index], self.site_size > len(self.used)
        if field.names_read is not None:
            has_maps = any(is_slot(by_key(self.params).get(name)) for name in field.names_read)
        elif field.is_elementwise:
            has_maps &= index == 0
        return bool(field.used) or has_maps

    def at(self, site: Sequence[Numeric]) -> AtSite:
        maps = iter(site[len(self.used) :])
        params = jax.tree.map(
            lambda x: next(maps) if is_slot(x) else x, self.params, is_leaf=is_slot
        )
        return AtSite(self.fields, params, dict(zip(sorted(self.used), site, strict=False)))

    @property
    def numbers(self) -> list[Any]:
        return jax.tree.leaves((self.fields, self.params))

    def with_numbers(self, numbers: Sequence[Any]) -> "Equation":
        fields, params = jax.tree.unflatten(jax.tree.structure((self.fields, self.params)), numbers)
        return dataclasses.replace(self, fields=fields, params=params)

    def staged(
        self,
        function: Callable[..., PyTree],
        dtype: np.dtype,
        *options: Hashable,
        shape: tuple[int, ...] = (),
        blocks: int = 0,
    ) -> Staged:
        """`function(AtSite, *options, *blocks, u)` in this precision, where u has that `shape`.

        Its last constants stand for a site, and then for so many more `blocks` like u.
        """
        equation = self.with_numbers([_cast(x, dtype) for x in self.numbers])
        site, others = [np.ones((), dtype)] * self.site_size, [np.zeros(shape, dtype)] * blocks
        given = equation.params, site, others
        if not self.is_closed or is_in_shard_map():
            return _staged(equation.fields, given, function, options, dtype, shape)
        leaves, structure = jax.tree.flatten((equation.fields, given))
        types = tuple((x.shape, x.dtype) for x in leaves)
        return _recalled(structure, types, function, options, dtype, shape).at_site(*leaves)


def _cast(number: Any, dtype: np.dtype) -> Any:
    if not eqx.is_array_like(number) or jnp.issubdtype(
        getattr(number, "dtype", float), jax.dtypes.prng_key
    ):
        return number
    array = namespace(number).asarray(number)
    is_whole = jnp.issubdtype(array.dtype, jnp.signedinteger)
    if is_whole and (abs(known(array, np.zeros(()))) < 2**31).all():
        return array.astype(np.int32)
    return array.astype(dtype) if is_whole or jnp.issubdtype(array.dtype, jnp.floating) else array


def _staged(
    fields: tuple[VectorField, ...],
    given: PyTree,
    function: Callable[..., PyTree],
    options: tuple[Hashable, ...],
    dtype: np.dtype,
    shape: tuple[int, ...],
) -> Staged:
    def at_site(params: PyTree, site: list[Array], others: list[Array], u: Array) -> PyTree:
        return function(Equation(fields, params, ()).at(site), *options, *others, u)

    with enable_x64(dtype == np.float64), numpy_rules():
        return stage(at_site, shaped(shape), *given)


@functools.lru_cache(maxsize=256)
def _recalled(structure: Any, types: tuple[Any, ...], *rest: Any) -> Staged:
    """Staged once for all values of the numbers."""
    with jax.core.eval_context():
        return _staged(*structure.unflatten(np.zeros(*each) for each in types), *rest)
