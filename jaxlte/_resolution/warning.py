"""The warning that a run is too coarse, given at once or when traced numbers turn up."""

import contextlib
import contextvars
import inspect
import math
import re
import traceback
import warnings
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.tracing import Numeric, is_in_shard_map, known
from .._domains.space import Space

_PACKAGE = str(Path(__file__).parents[1])
_WITHHELD = contextvars.ContextVar[list[str] | None]("withheld", default=None)

# A grid with so few intervals is meant to be coarse.
MEANT_COARSE = 3


class ResolutionWarning(UserWarning):
    """The step, the grid or the precision cannot resolve the run. It says what to use instead."""


@contextlib.contextmanager
def withheld() -> Iterator[list[str]]:
    """For a caller that can mend what it would be warned of: the messages go into this list."""
    messages: list[str] = []
    token = _WITHHELD.set(messages)
    try:
        yield messages
    finally:
        _WITHHELD.reset(token)


def wording_of(message: str) -> str:
    """Without its figures, so that one warning can stand for many."""
    return re.sub(r"[-+]?\d[\d.,e+-]*", "", message)


def warn(message: str, category: type[Warning] = ResolutionWarning) -> None:
    """From the caller's line, so that each of their calls is warned of once."""
    if (messages := _WITHHELD.get()) is not None:
        messages.append(message)
        return
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe())]
    outermost = max(k for k, file in enumerate(files) if file.startswith(_PACKAGE))
    is_decorated = files[outermost + 1 :][:1] == [contextlib.__file__]
    warnings.warn(message, category, stacklevel=outermost + 2 + is_decorated)


def warn_if(
    is_bad: Numeric, message: Callable[..., str], *numbers: Numeric, is_fatal: Numeric = False
) -> Numeric:
    """Returns a flag that the run must depend on, and fail for.

    Traced numbers are warned of when they run, on a CPU. Elsewhere that would take a call to the
    host, so the flag is `is_fatal` instead.
    """
    if known((is_bad, numbers)) is not None:
        if is_bad:
            warn(message(*numbers))
        return np.False_

    def on_host(is_bad: Any, *numbers: Any) -> np.ndarray:
        # Under vmap, the last of the bad entries speaks for all.
        for index in np.argwhere(np.atleast_1d(is_bad))[-1:]:
            warn(message(*(np.atleast_1d(x)[tuple(index)] for x in numbers)))
        return np.zeros(np.shape(is_bad), bool)

    def silently() -> jax.Array:
        return jnp.asarray(is_bad & is_fatal)

    def calling() -> jax.Array:
        flag = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(on_host, flag, is_bad, *numbers, vmap_method="broadcast_all")

    if is_in_shard_map():
        return silently()
    return jax.lax.platform_dependent(cpu=calling, default=silently)


def grid_advice(space: Space, spacing: float, axes: Collection[int] = range(3)) -> str:
    counts = [
        max(math.ceil(length / spacing) * (k in axes), count)
        for k, (length, count) in enumerate(zip(space.sites.lengths, space.counts, strict=True))
    ]
    counts = [2 * count for count in counts] if tuple(counts) == space.counts else counts
    return f"n={counts[0] if len(set(counts)) == 1 else tuple(counts)}"
