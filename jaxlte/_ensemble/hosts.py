"""Agreement between the processes of a `jax.distributed` run."""

import contextlib
import json
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils


class HostLostError(RuntimeError):
    """Another process of a distributed run stopped answering."""


@contextlib.contextmanager
def watching_hosts(is_distributed: bool = True) -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        words = ("gloo", "nccl", "connection", "coordination")
        if not is_distributed or not any(word in str(error).lower() for word in words):
            raise
        raise HostLostError(
            "lost contact with another process of this distributed run; it has probably died. "
            "Start all processes again: what has checkpoints resumes from them."
        ) from error


def from_first_host(array: Any) -> np.ndarray:
    with watching_hosts():
        return np.asarray(multihost_utils.broadcast_one_to_all(array))


def bytes_of_first_host(data: bytes | bytearray) -> bytes:
    size = int(from_first_host(np.int32(len(data))))
    # Each new size would be compiled for.
    padded = np.resize(np.frombuffer(data, np.uint8), max(2 ** size.bit_length(), 4096))
    return from_first_host(padded).astype(np.uint8)[:size].tobytes()


def decided_by_first_host(decide: Callable[[], Any], is_distributed: bool) -> Any:
    """Run `decide` on process 0 alone; all get its JSON-like result or its `ValueError`."""
    if not is_distributed:
        return decide()
    outcome: dict[str, Any] = {}
    if jax.process_index() == 0:
        try:
            outcome["result"] = decide()
        except ValueError as error:
            outcome["error"] = str(error)
    outcome = json.loads(bytes_of_first_host(json.dumps(outcome).encode()))
    if "error" in outcome:
        raise ValueError(outcome["error"])
    return outcome["result"]
