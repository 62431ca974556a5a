"""The heat step of any generator A, by uniformisation.

With q above every node's rate, P = I + A / q averages. exp(hA) is the mixture of its powers with
Poisson weights, and (I - hA)^-1 that with geometric weights. Horner's rule sums either as nested
averages, so no term is negative and no matrix is built.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from .._core.shapes import Fields
from .._core.tracing import Numeric, detached, is_traced, namespace, varying_like, working_dtype
from .generator import Generator

# What is left on P's diagonal gives rounding room inside the range.
_ROOM = 1.125
_LEAST_MEAN, _MOST_TERMS = 0.25, 2**22
# A traced step is taken in as many pieces as it needs, each with this mean or this many terms.
_PIECE_MEAN, _PIECE_TERMS = 8.0, 64


class Series(eqx.Module):
    """The exact or the implicit heat step of any generator, as repeated averaging."""

    generator: Generator
    rate: Numeric  # q
    mean: Numeric  # q h, for each piece
    pieces: Numeric  # None if the step is known, and so is one piece
    terms: int = eqx.field(static=True)
    implicit: bool = eqx.field(static=True)

    def __init__(self, generator: Generator, dt: Numeric, share: float, implicit: bool) -> None:
        """The form depends on `dt`, but not on the `share` of it that is taken."""
        self.generator, self.implicit = generator, implicit
        # A smaller rate would save no term, and would lose the weights' digits beside 1.
        fastest, least = detached((_ROOM * generator.fastest, _LEAST_MEAN / dt))
        self.rate = namespace(fastest, least).maximum(fastest, least)
        mean, tolerance = self.rate * dt, float(np.finfo(working_dtype()).eps) / 4
        if is_traced(mean):
            needed = (
                -math.log(tolerance) * (1 + mean) / _PIECE_TERMS if implicit else mean / _PIECE_MEAN
            )
            pieces = jnp.maximum(jnp.ceil(detached(needed)), 1)
            self.pieces, self.mean = (
                pieces.astype(jnp.int32),
                share * mean / (1 if implicit else pieces),
            )
            self.terms = _PIECE_TERMS if implicit else _poisson_reach(_PIECE_MEAN, tolerance)
            return
        self.pieces, self.mean = None, share * mean
        # Rounded up, so that new coefficients rarely compile anything.
        most = 2 ** (math.ceil(2 * math.log2(max(mean, 0.5))) / 2)
        if (-math.log(tolerance) if implicit else 1) * most > _MOST_TERMS:
            raise ValueError(
                f"a heat step of {float(dt):g} takes over {_MOST_TERMS:,} stencils with these "
                "boundaries and coefficients. Shorten dt, or make a very fast Robin wall Dirichlet."
            )
        geometric = math.ceil(-math.log(tolerance) / math.log1p(1 / most))
        self.terms = geometric if implicit else _poisson_reach(most, tolerance)

    def __call__(self, u: Fields) -> Fields:
        u = self.generator.walls(u)
        return self._piece(u, u) if self.pieces is None else _in_pieces((self, u))

    def _piece(self, u: Fields, v: Fields, number: Numeric = 0) -> Fields:
        """Continue from `v` the step that began at `u`."""
        rounding = self.generator.rounding.again(number * (self.terms + 1))
        base, generator = u if self.implicit else v, self.generator.held()

        def term(carry: tuple[Fields, Numeric], count: Numeric) -> tuple[Any, None]:
            v, stay = carry  # the chance that the mixture stops here, given that it got here
            stay = 1 / (1 + self.mean) if self.implicit else stay / (stay + self.mean / count)
            move = generator.change(v) * (1 / self.rate)
            back = (base - v) - move
            # From the nearer end, so that rounding cannot pass the other.
            end = jnp.where(stay > 0.5, base, v)
            change = jnp.where(stay > 0.5, (stay - 1) * back, move + stay * back)
            return (rounding.again(count).add(end, change), stay), None

        start = varying_like((v, jnp.ones((), v.dtype)), self, u)
        return lax.scan(term, start, jnp.arange(self.terms, 0, -1, dtype=v.dtype))[0][0]

    def _pieces(self, u: Fields, count: Numeric) -> Fields:
        return lax.fori_loop(0, count, lambda k, v: self._piece(u, v, k), varying_like(u, self))


def _poisson_reach(mean: float, tolerance: float) -> int:
    counts = np.arange(int(mean), int(mean + 10 * mean**0.5 + 30))
    return int(counts[special.pdtrc(counts, mean) < tolerance][0])


@eqx.filter_custom_vjp
def _in_pieces(inputs: tuple[Series, Fields]) -> Fields:
    return inputs[0]._pieces(inputs[1], inputs[0].pieces)


_in_pieces.def_fwd(lambda _, inputs: (inputs[0]._pieces(inputs[1], inputs[0].pieces), None))


@_in_pieces.def_bwd
def _backward(_: None, cotangent: Fields, perturbed: Any, inputs: tuple[Series, Fields]) -> Any:
    """Each piece's start is computed again: there is rarely more than one."""
    series, u = inputs
    numbers, rest = eqx.partition(inputs, eqx.is_inexact_array)

    def piece(numbers: Any, v: Fields) -> Fields:
        series, u = eqx.combine(numbers, rest)
        return series._piece(u, v)

    def undo(count: Numeric, carry: Any) -> Any:
        start = series._pieces(u, series.pieces - 1 - count)
        by_numbers, by_start = jax.vjp(piece, numbers, start)[1](carry[1])
        return jax.tree.map(jnp.add, carry[0], by_numbers), by_start

    zeros = varying_like((jax.tree.map(jnp.zeros_like, numbers), cotangent), inputs, cotangent)
    (by_series, by_u), by_start = lax.fori_loop(0, series.pieces, undo, zeros)
    return by_series, by_u + by_start
