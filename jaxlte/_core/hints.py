"""Identities that tell XLA where to end a kernel.

A CPU and a GPU want different cuts, so each hint takes its form when the program is lowered for a
platform, and is nothing on the others. `lax.platform_dependent` would do that too, but it traces a
branch for each hint, and a derivative would keep values for it.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .side_by_side import batch_count

_are_wanted = contextvars.ContextVar("hints", default=True)


@contextlib.contextmanager
def without_hints() -> Iterator[None]:
    """For code that goes into a Pallas kernel, which XLA does not compile."""
    token = _are_wanted.set(False)
    try:
        yield
    finally:
        _are_wanted.reset(token)


def _hint(name: str, **forms: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The identity, written on each named platform in that form."""
    hint = Primitive(name)
    hint.def_impl(jnp.asarray)
    hint.def_abstract_eval(lambda x: x)
    ad.deflinear2(hint, lambda cotangent, _: [hint.bind(ad.instantiate_zeros(cotangent))])
    batching.defvectorized(hint)
    mlir.register_lowering(hint, lambda _, x: [x])
    for platform, form in forms.items():
        mlir.register_lowering(hint, mlir.lower_fun(form, multiple_results=False), platform)
    return lambda x: hint.bind(x) if _are_wanted.get() else x


def _divided_by_one(x: Array) -> Array:
    unused = jnp.inf if jnp.issubdtype(x.dtype, jnp.floating) else jnp.iinfo(x.dtype).min
    return lax.div(x, jnp.where(x == unused, 2, 1).astype(x.dtype))


_fusible = _hint("fusible", cpu=lambda x: jnp.maximum(x, jnp.finfo(x.dtype).min))
_stored = _hint("stored", cpu=_divided_by_one)
_apart = _hint("apart", cpu=lax.optimization_barrier)
_apart_on_gpu = _hint("apart_on_gpu", cuda=lax.optimization_barrier)


def fusible(x: Array) -> Array:
    """On a CPU, keeps finite values in the loop that reads them.

    XLA ends a fused loop at any exp, log or division whose result is read twice, and repeats
    all cheap work before it, random bits included. Behind a cheap operation it is read once.
    """
    return _fusible(x)


def stored(x: Array) -> Array:
    """On a CPU, computes x once: XLA repeats cheap work for every reader, but no division.

    Unlike `apart`, this also works inside a caller's `jit`.
    """
    return _stored(x)


def apart(x: Array, size: int = 0) -> Array:
    """On a CPU, ends a kernel, given our compiler options.

    Short kernels overlap their lanes, where one long chain of operations waits on itself.
    """
    # XLA compiles a loop over tiny arrays in a way that cannot hold a barrier.
    return _apart(x) if (size or x.size) * batch_count() >= 1024 else x


def apart_on_gpu(x: Array) -> Array:
    """On a GPU, ends a kernel.

    XLA's search for fusions there takes minutes over a long chain whose links are each read often.
    """
    return _apart_on_gpu(x)
