"""Counter-based random numbers: each is a function of a key, a node and a block number."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key, UInt32

from .fastmath import half_normal_quantile, log, polynomial
from .hints import stored

Words = UInt32[Array, "*shape"]
KeyWords = tuple[Words, Words]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def threefry(key: KeyWords, first: Words | int, second: Words | int) -> tuple[Words, Words]:
    """Threefry-2x32 with 20 rounds, JAX's generator, unrolled so that it fuses on CPU."""
    a, b, *key = jnp.broadcast_arrays(jnp.uint32(first), jnp.uint32(second), *key)  # type: ignore[assignment]
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    a, b = a + key[0], b + key[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            a = lax.add(a, b)
            left = lax.shift_left(b, np.uint32(rotation))
            right = lax.shift_right_logical(b, np.uint32(32 - rotation))
            b = lax.bitwise_xor(lax.bitwise_or(left, right), a)
        a = a + schedule[group % 3]
        b = b + (schedule[(group + 1) % 3] + np.uint32(group))
    return a, b


def key_words(keys: Key[Array, "*shape"]) -> KeyWords:
    data = jax.random.key_data(keys)
    return data[..., 0], data[..., 1]


def path_keys(key: Key[Array, ""], paths: Int[Array, "paths"]) -> Key[Array, "paths"]:
    """Threefry gives independent streams for any distinct keys, so counting is enough.

    Paths count in the first word and steps in the second. Hashing `key` first keeps the
    ranges of nearby seeds apart.
    """
    first, second = threefry(key_words(key), 0, 0)
    # Fused into a loop over lanes, this hash hangs the vectoriser of JAX 0.7.2.
    hashed = stored(jnp.where(np.array([True, False]), first, second))
    return _counted(hashed, paths[:, None], (1, 0))


def step_keys(keys: Key[Array, "paths"], step: Int[Array, ""]) -> Key[Array, "paths"]:
    return _counted(jax.random.key_data(keys), step, (0, 1))


def step_words(key: KeyWords, steps: Int[Array, ""]) -> KeyWords:
    """`step_keys`, for keys that are given as their words."""
    return key[0], key[1] + steps.astype(jnp.uint32)


def branched(keys: Key[Array, "paths"], number: Words | int) -> Key[Array, "paths"]:
    """Keys of their own for each number, from a counter that no node has."""
    words = threefry(key_words(keys), np.uint32(2**32 - 1), number)
    return jax.random.wrap_key_data(stored(jnp.stack(words, axis=-1)), impl="threefry2x32")


def _counted(data: Words, number: Array, word: tuple[int, int]) -> Key[Array, "paths"]:
    data = jnp.atleast_2d(data) + number.astype(jnp.uint32) * np.array([word], np.uint32)
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def as_threefry(key: Key[Array, ""]) -> Key[Array, ""]:
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def uniform(high: Words, low: Words, dtype: np.dtype) -> Float[Array, "*shape"]:
    """Uniform on (0, 1], with 64 bits of resolution near 0 in either precision."""
    return (high.astype(dtype) + (low.astype(dtype) + 0.5) * 2.0**-32) * 2.0**-32


def normal(high: Words, low: Words, dtype: np.dtype) -> Float[Array, "*shape"]:
    """Standard normal. Float32 reads `high` alone, so `low` then costs nothing."""
    magnitude = (high >> np.uint32(1)).astype(jnp.int32).astype(dtype)
    fraction = (low.astype(dtype) + 0.5) * 2.0**-32 if dtype == np.float64 else 0.5
    z = half_normal_quantile((magnitude + fraction) * 2.0**-31)
    return jnp.where(high & np.uint32(1) == 1, -z, z)


def continued(key: Key[Array, ""], earlier: Sequence[int]) -> Key[Array, ""]:
    """A key whose noise is independent of that of the `earlier` key's words, even if equal."""
    for word in (len(earlier), *earlier):
        key = jax.random.fold_in(key, np.uint32(word))
    return key


def exponential(high: Words, low: Words, dtype: np.dtype) -> Float[Array, "*shape"]:
    """Standard exponential, with 64 bits of resolution both near 0 and in the tail."""
    is_large, v = high & np.uint32(1) == 1, uniform(high >> np.uint32(1), low, dtype)
    return jnp.where(~is_large & (v < 0.125), _log_series(v), -log(jnp.where(is_large, v, 1 - v)))


def exponential_quantile(v: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """-log(1 - v) for v in [0, 1]. A Pallas kernel has no `log1p`."""
    return jnp.where(v < 0.125, _log_series(v), -jnp.log(1 - v))


def _log_series(v: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return v * polynomial([1 / (k + 1) for k in range(18 if v.dtype == np.float64 else 8)], v)
