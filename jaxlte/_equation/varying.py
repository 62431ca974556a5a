"""The one notion of a coefficient: a number, a formula, a function or gridded data."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._core import checks
from .._core.magnitude import magnitude
from .._core.tracing import Numeric, enable_x64, known, to_working
from .._core.user_functions import as_pytree
from .formula import Formula
from .grid import COORDINATES
from .gridded import Gridded
from .orientation import is_labelled

EVERYWHERE = (*COORDINATES, "t")


class ByName(eqx.Module):
    """A Python function that receives coordinates by name."""

    function: Callable[..., Any]
    used: frozenset[str] = eqx.field(static=True)

    def of(self, names: Mapping[str, Any]) -> Numeric:
        return self.function(**{name: names[name] for name in self.used})


# A NumPy or JAX scalar, a `Formula`, a `ByName` or a `Gridded`.
Varying = Any
Given = ArrayLike | str | Callable[..., Any] | Gridded


def named_coordinates(function: Callable[..., Any], skipped: int = 0) -> frozenset[str]:
    """Its parameters called x, y, z or t that have no default, past the first `skipped`."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return frozenset()
    return frozenset(
        p.name
        for p in parameters[skipped:]
        if p.name in EVERYWHERE
        and p.default is p.empty
        and p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    )


def as_varying(
    name: str, value: Any, allowed: tuple[str, ...], params: Collection[str] = (), **limits: Any
) -> Varying:
    """`limits` are those of `checks.number`, for a plain number."""
    if isinstance(value, Gridded | Formula | ByName):
        return value
    if is_labelled(value) and np.ndim(value):
        return Gridded(value)
    if isinstance(value, str):
        return Formula(name, value, allowed[0], [*allowed, *params])
    if not callable(value):
        return checks.number(name, value, **limits)
    used = named_coordinates(value)
    if not used <= set(allowed):
        raise ValueError(
            f"{name} may depend on {', '.join(allowed)}, but not on {min(used - set(allowed))}."
        )
    return ByName(as_pytree(value, **dict.fromkeys(used, np.zeros(3))), used)


def is_number(value: Varying) -> bool:
    return not isinstance(value, Gridded | Formula | ByName)


def coordinates_used(value: Varying, params: Collection[str] = ()) -> frozenset[str]:
    """A key of `params` hides a coordinate of the same name."""
    if isinstance(value, Formula):
        return value.used & set(EVERYWHERE) - set(params)
    return value.used if isinstance(value, ByName) else frozenset()


class Sites(NamedTuple):
    """A block of nodes."""

    shares: list[np.ndarray]  # of each axis
    lengths: list[Numeric]

    @property
    def coordinates(self) -> dict[str, Numeric]:
        """Each shaped to broadcast over the block."""
        parts = zip(COORDINATES, self.lengths, np.ix_(*self.shares), strict=False)
        return {name: length * share for name, length, share in parts}

    def face(self, axis: int, end: int) -> "Sites":
        shares = [share[[end]] if k == axis else share for k, share in enumerate(self.shares)]
        return Sites(shares, self.lengths)

    def place(self, index: tuple[int, ...]) -> str:
        parts = zip(COORDINATES, self.lengths, self.shares, index, strict=False)
        return ", ".join(f"{name} = {length * share[k]:.4g}" for name, length, share, k in parts)

    def evaluate(
        self, name: str, value: Varying, t: Numeric = 0.0, params: Mapping[str, Any] | None = None
    ) -> Numeric:
        """An array that broadcasts over the block; NumPy's in float64 if nothing is traced."""
        ndim = len(self.shares)
        if isinstance(value, Gridded):
            if value.values.ndim != ndim:
                raise ValueError(
                    f"{name} is a map with {value.values.ndim} axes, but the domain has {ndim}; "
                    "give length one number for each axis."
                )
            return value.linear(self.shares)
        result: Numeric = value
        if isinstance(value, Formula | ByName):
            names = self.coordinates | {"t": t}
            if isinstance(value, Formula):
                names |= {
                    k: self.evaluate(k, v) for k, v in (params or {}).items() if k in value.used
                }
            result = self._called(name, value, names)
        array = checks.real_array(name, result)
        shape = (1,) * (ndim - array.ndim) + array.shape
        if len(shape) > ndim or any(
            k not in (1, len(s)) for k, s in zip(shape, self.shares, strict=True)
        ):
            raise ValueError(f"{name} must give one value for each node, got shape {array.shape}.")
        return array.reshape(shape)

    def terms(self, value: Formula | ByName, t: Numeric) -> Numeric:
        """The size of the terms in the largest of its values, which sets their rounding."""
        names = {k: v for k, v in (self.coordinates | {"t": t}).items() if k in value.used}
        try:
            with jax.ensure_compile_time_eval():
                size = magnitude(lambda names: value.of(names), to_working(names)).max()
        except jax.errors.JAXTypeError:
            return 0.0
        return checks.real_array("terms", size)

    def _called(self, name: str, value: Formula | ByName, names: dict[str, Any]) -> Numeric:
        if unknown := value.used - names.keys():
            raise ValueError(
                f"{name}: unknown name {min(unknown)!r}, as the domain has no such axis; "
                "give length one number for each axis."
            )
        used = {key: names[key] for key in value.used}
        try:
            if isinstance(value, Formula) and known(used) is not None:
                with jax.core.eval_context(), enable_x64(True):
                    return np.asarray(value.of(jax.tree.map(jnp.asarray, used)))
            with jax.ensure_compile_time_eval():
                return value.of(jax.tree.map(jnp.asarray, to_working(used)))
        except jax.errors.JAXTypeError as error:
            raise ValueError(f"{name} cannot be traced by JAX; write it with jax.numpy.") from error
        except TypeError as error:
            raise ValueError(
                f"calling {name} failed with {error!r}. Its parameters must be called x, y, z or t."
            ) from error
