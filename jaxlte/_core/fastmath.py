"""Elementary functions that XLA's CPU back end fuses into one vectorised loop.

Its own `erf_inv`, `expm1` and float64 `log` are scalar calls or split the loop; see
docs/architecture.md. None of these is meant to be differentiated.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev as cheb
from scipy import special

from .hints import fusible

Values = Float[Array, "*shape"]

_QUANTILE_SHIFT = 12.0


def polynomial(coefficients: Sequence[float | Array], x: Values) -> Values:
    """Estrin's scheme, lowest power first: its short dependency chains pipeline well."""
    # `lax` traces several times faster than the operators, which shortens the first call.
    terms = [np.asarray(c, x.dtype) if isinstance(c, float) else c for c in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        sums = [lax.add(low, lax.mul(high, x)) for low, high in pairs]
        terms, x = sums + terms[2 * len(sums) :], lax.mul(x, x)
    return jnp.asarray(terms[0], x.dtype)


def chebyshev(coefficients: Sequence[Array], x: Values) -> Values:
    """Clenshaw's recurrence, for a series too long to expand in powers."""
    twice, after, last = 2 * x, jnp.zeros_like(x), jnp.zeros_like(x)
    for coefficient in coefficients[:0:-1]:
        after, last = twice * after + (coefficient - last), after
    return x * after + (coefficients[0] - last)


def quarter_sine(x: Values) -> Values:
    """sin(π x / 2) on [0, 1]."""
    angle = x * (math.pi / 2)
    terms = range(12 if x.dtype == jnp.float64 else 7)
    return angle * polynomial([1 / math.factorial(2 * k + 1) for k in terms], -angle * angle)


def log(x: Values) -> Values:
    """The logarithm of positive, finite, normal numbers."""
    if x.dtype != jnp.float64:
        return fusible(jnp.log(x))
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = fusible((mantissa - 1) / (mantissa + 1))
    arctanh = s * polynomial([1 / (2 * k + 1) for k in range(11)], s * s)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + 2 * arctanh


def decay(x: Values) -> tuple[Values, Values]:
    """`exp(-x)` and `1 - exp(-x)` for `x >= 0`, each to full relative precision."""
    left = fusible(jnp.exp(-x))
    terms = 14 if x.dtype == jnp.float64 else 8
    series = x * polynomial([1 / math.factorial(k + 1) for k in range(terms)], -x)
    return left, jnp.where(x < 0.5, series, 1 - left)


@functools.cache
def _quantile_fit(bits: int) -> tuple[list[float], float, float]:
    """Fit `z / x` as a polynomial in `1 / (w + shift)`, where `x = erf(z / sqrt 2)`."""
    degree, largest_w = (35, 44.0) if bits == 64 else (14, 22.0)
    domain = 1 / (largest_w + _QUANTILE_SHIFT), 1 / _QUANTILE_SHIFT
    offset, scale = np.polynomial.polyutils.mapparms(domain, (-1, 1))
    nodes = cheb.chebpts1(400)
    w = scale / (nodes - offset) - _QUANTILE_SHIFT
    x = np.sqrt(-np.expm1(-w))
    z = math.sqrt(2) * np.where(x < 0.5, special.erfinv(x), special.erfcinv(np.exp(-w) / (1 + x)))
    series = cheb.chebfit(nodes, z / x, degree)
    # Fitting the residual again removes the rounding error of the first solve.
    series += cheb.chebfit(nodes, z / x - cheb.chebval(nodes, series), degree)
    return cheb.cheb2poly(series).tolist(), float(offset), float(scale)


def half_normal_quantile(tail: Values) -> Values:
    """The `z` with `P(|Z| > z) = tail`, for `tail` down to 2**-32 (2**-64 in float64)."""
    coefficients, offset, scale = _quantile_fit(8 * tail.dtype.itemsize)
    w = -log(tail * (2 - tail))
    return (1 - tail) * polynomial(coefficients, offset + scale / (w + _QUANTILE_SHIFT))
