"""Code that serves both concrete and traced values."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

T = TypeVar("T")
P = ParamSpec("P")

# A NumPy or a JAX array. Set-up code runs on either: see `namespace`.
Numeric = Any

# JAX 0.8 moved this context manager out of `experimental`.
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

# The newest JAX deprecates the class, and the oldest lacks the function.
on_device: Callable[[Any], jax.sharding.Sharding] = (
    getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
)


def working_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def shaped(shape: tuple[int, ...] = ()) -> jax.ShapeDtypeStruct:
    """What stands for a number, or an array of this shape, while a function is traced."""
    return jax.ShapeDtypeStruct(shape, working_dtype())


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def surely(flags: Numeric) -> bool:
    """Whether all of `flags` are known to hold. What is traced is not known."""
    return not is_traced(flags) and bool(np.all(flags))


def known(value: T, otherwise: Any = None) -> T | Any:
    """`value` if none of it is traced, else `otherwise`."""
    return otherwise if is_traced(value) else value


def is_staging() -> bool:
    """Whether an enclosing `jit` or loop records even operations on constants."""
    return is_traced(jax.lax.stop_gradient(jax.device_put(np.zeros((), np.float32))))


def is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def namespace(*trees: PyTree) -> Any:
    """NumPy if every value is known: set-up then runs in float64 and compiles nothing."""
    return jnp if is_traced(*trees) else np


def searchable(points: Numeric, values: Numeric) -> Numeric:
    """`points`, as JAX 0.7 needs them to search for `values` that differ by device."""
    if not (is_traced(values) and is_in_shard_map()):
        return points
    return jnp.where(jnp.isnan(values).any(), points, points)


def on_host_or_jitted(function: Callable[P, T]) -> Callable[P, T]:
    """For code written with `namespace`: a bare `vmap` would compile each operation alone."""
    jitted = eqx.filter_jit(function)

    @functools.wraps(function)
    def either(*arguments: P.args, **named: P.kwargs) -> T:
        return (jitted if is_traced(arguments, named) else function)(*arguments, **named)

    return either


def repeated(step: Callable[[T], T], start: T, count: int) -> T:
    """For code written with `namespace`. The host stops once `step` returns its argument."""
    if is_traced(start):
        return jax.lax.fori_loop(0, count, lambda _, value: step(value), start)
    for _ in range(count):
        if (following := step(start)) is start:
            break
        start = following
    return start


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """For set-up code that runs on either library, and so promotes and broadcasts as NumPy does."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def detached(tree: T) -> T:
    """`stop_gradient` that keeps concrete values concrete inside a `jit`."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def to_working(tree: T) -> T:
    """Cast every number to JAX's current float or integer type."""

    def cast(leaf: Numeric) -> Numeric:
        xp = namespace(leaf)
        array = xp.asarray(leaf)
        if jnp.issubdtype(array.dtype, jnp.floating):
            return array.astype(working_dtype())
        return array.astype(np.int32) if jnp.issubdtype(array.dtype, jnp.signedinteger) else array

    return jax.tree.map(cast, tree)


def varying_like(tree: T, *anchors: PyTree) -> T:
    """Make `tree` depend formally on `anchors`; the compiler removes the dependence.

    Inside a user's `shard_map`, a loop's initial carry must be marked as varying over the
    same mesh axes as the values that the loop computes.
    """
    if not is_in_shard_map():
        return tree
    flag = jnp.array(True)
    for anchor in filter(eqx.is_array, jax.tree.leaves(anchors)):
        flag |= jnp.any(anchor == anchor)
    return jax.tree.map(lambda x: jnp.where(flag, x, x), tree)


def refuse_gradient(tree: T, message: str) -> T:
    """The identity, but differentiating through it raises `ValueError(message)`."""
    if not is_traced(tree):
        return tree

    @jax.custom_jvp
    def identity(leaf: Array) -> Array:
        return leaf

    def rule(primals: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
        if isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
            return primals[0], tangents[0]
        raise ValueError(message)

    identity.defjvp(rule, symbolic_zeros=True)
    return jax.tree.map(
        lambda x: identity(x) if is_traced(x) and eqx.is_inexact_array(x) else x, tree
    )


def fail_if(tree: T, flags: Bool[Array, "causes"], messages: Sequence[str]) -> T:
    """Report a run-time failure from traced code: an error on CPU, NaN results elsewhere.

    Raising needs a host callback, which would stall an accelerator and defeat `jax.export`.
    Equinox cannot make one inside `shard_map`.
    """

    def raising(flags: Array) -> Array:
        return eqx.branched_error_if(flags.any(), flags.any(), jnp.argmax(flags), messages)

    on_cpu = jnp.any if is_in_shard_map() else raising
    flag = jax.lax.platform_dependent(flags, cpu=on_cpu, default=jnp.any)

    def spoiled(leaf: Array) -> Array:
        if not eqx.is_inexact_array(leaf):
            raise TypeError("only floats can carry a failure, as NaN.")
        return leaf * jnp.where(flag, jnp.nan, 1).astype(leaf.dtype)

    return jax.tree.map(spoiled, tree)


@jax.custom_jvp
def tangent(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return jnp.zeros_like(x)


tangent.defjvp(lambda primals, tangents: (tangent(*primals), tangents[0]))


def on_host(function: Callable[..., Any], *arguments: Any) -> Any:
    """With NumPy's arrays for a result if nothing is traced, even inside a `jit`."""
    if known(arguments) is None:
        return detached(function(*arguments))
    with jax.core.eval_context():
        return jax.device_get(function(*arguments))
