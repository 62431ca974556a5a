"""f and g of one variable, evaluated with their derivatives and their rounding."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array

from .._core.bounds import Bounds
from .._core.tracing import Numeric, enable_x64, numpy_rules
from .._expression.expr import Expr
from .._expression.lowering import lower
from .._expression.magnitude import magnitude
from .._expression.on_numpy import OnHost
from .._expression.staging import Staged
from .equation import AtSite, Equation


class Jets(NamedTuple):
    """f, g and their derivatives at some points, and the size of the terms in f and in g."""

    f: Numeric
    df: Numeric
    g: Numeric
    dg: Numeric
    ddg: Numeric
    f_terms: Numeric
    g_terms: Numeric


@dataclasses.dataclass(frozen=True, eq=False)
class Section:
    """An equation along one species: its drift f, and one noise's g.

    Two are equal if they compute the same, so either keys a cache.
    The last `inputs` constants of f stand for what it reads of a site: x, t, and its maps there.
    """

    f: Staged
    g: Staged
    bounds: Bounds
    inputs: int = 0

    @classmethod
    def of(cls, equation: Equation, dtype: np.dtype) -> "Section":
        """Of an equation that `is_scalar`."""
        f, g = (equation.staged(coefficient, dtype, index) for index in range(2))
        return cls(f, g, equation.limits[0], equation.site_size)

    def __call__(self, u: Numeric, sites: Sequence[Numeric] = ()) -> Jets:
        """On the host in float64 if `u` is a NumPy array, else in the current trace.

        The arrays in `sites` broadcast against `u`. Without them a drift that varies is NaN.
        """
        is_host = isinstance(u, np.ndarray)
        xp = np if is_host else jnp
        points = xp.broadcast_arrays(*(sites or [np.full((), np.nan)] * self.inputs), u)
        shape, columns = points[-1].shape, [x.ravel() for x in points]
        if is_host:
            flat = self._on_host(*columns)
        else:
            flat = jax.vmap(_jets, (None, None, 0, 0))(self.f, self.g, columns[:-1], columns[-1])  # type: ignore[assignment]
        return Jets(*(values.reshape(shape) for values in flat))

    @functools.cached_property
    def _on_host(self) -> OnHost:
        number = np.zeros(())
        with jax.core.eval_context(), enable_x64(True), numpy_rules():
            closed = _traced_jets.trace(self.f, self.g, [number] * self.inputs, number).jaxpr
        constants = jax.tree.leaves((closed.consts, self.f, self.g, [number] * self.inputs))
        return OnHost(_lowered(closed.jaxpr), constants)

    @functools.cached_property
    def precision(self) -> float:
        """That of float32 if a bound or a number in f or g went through it, else float64's."""
        return _precision(np.concatenate([self.f.numbers[:64], self.g.numbers[:64], self.bounds]))

    def precision_at(self, bound: float) -> float:
        """The same for one bound, and the numbers in f that stand for it."""
        numbers = self.f.numbers[:64]
        is_alike = abs(abs(numbers) - abs(bound)) < 1e-6 * abs(bound)
        return _precision(np.append(numbers[is_alike], bound))

    @functools.cached_property
    def _identity(self) -> Hashable:
        return self.f.identity, self.g.identity, self.bounds, self.inputs

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Section) and self._identity == other._identity


def _precision(numbers: np.ndarray) -> float:
    with np.errstate(over="ignore"):
        short = numbers.astype(np.float32)
    # 0.699999988 is a float32 that prints as 0.7, which it is not.
    is_rounded = any(float(str(x)) != float(x) for x in short[short == numbers])
    return float(np.finfo(np.float32 if is_rounded else np.float64).eps)


def coefficient(equation: AtSite, index: int, u: Array) -> Array:
    """The drift or a noise of a single species."""
    return equation(index, [u])[0]


def _jets(f: Staged, g: Staged, sites: Sequence[Array], u: Array) -> Jets:
    def derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    slopes = derivative(f.at_site(*sites)), derivative(g), derivative(derivative(g))
    df, dg, ddg = (slope(u) for slope in slopes)
    terms = (
        magnitude(lambda x, *site: f.at_site(*site)(x), u, *sites),
        magnitude(lambda u: g(u), u),
    )
    return Jets(f.at_site(*sites)(u), df, g(u), dg, ddg, *terms)


# JAX keeps its trace for other constants, which are arguments.
_traced_jets = jax.jit(_jets)


@functools.lru_cache(maxsize=32)
def _lowered(jaxpr: Jaxpr) -> Expr:
    return lower(jaxpr)
