"""The options by which a command joins a run of several processes."""

import math
import os
import warnings
from typing import Any

import click
import jax

from .flags import stacked

# How long a process waits for a silent one before it gives up.
_HEARTBEAT_SECONDS = 60

host_options = stacked(
    click.option("--distributed", is_flag=True, help="Join a multi-process run, as under SLURM."),
    click.option("--coordinator", metavar="HOST:PORT", help="Process 0's address, without SLURM."),
    click.option("--processes", type=click.IntRange(1), help="With --coordinator: how many."),
    click.option("--process-id", type=click.IntRange(0), help="With --coordinator: which this is."),
)


def join_hosts(options: dict[str, Any]) -> None:
    """Apply and remove `host_options`. It must come before any use of a device."""
    names = "distributed", "coordinator", "processes", "process_id"
    detect, coordinator, processes, process = map(options.pop, names)
    given = [value is not None for value in (coordinator, processes, process)]
    if any(given) and not (all(given) and (process or 0) < (processes or 0)):
        raise ValueError("give --coordinator, --processes and a --process-id below it, together.")
    if detect and not any(given):
        _warn_of_idle_cards()
    if detect or any(given):
        # Only process 0 fills the cache, and its cached programs can fail to meet fresh ones.
        jax.config.update("jax_enable_compilation_cache", False)
        jax.distributed.initialize(
            coordinator,
            processes,
            process,
            # Even with all three given, JAX would probe for a cluster and take devices from it.
            cluster_detection_method="deactivate" if any(given) else None,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        )


def _warn_of_idle_cards() -> None:
    """Under SLURM, JAX gives each task the one card that has the task's number on its node."""
    tasks, nodes = (int(os.environ.get(f"SLURM_{x}", 0)) for x in ("NTASKS", "STEP_NUM_NODES"))
    cards = len(os.environ.get("CUDA_VISIBLE_DEVICES", "").split(","))
    used = math.ceil(tasks / max(nodes, 1))
    if 0 < used < cards and "JAX_LOCAL_DEVICE_IDS" not in os.environ:
        warnings.warn(
            f"each task takes one card, so this job uses {used} of the {cards} on this node. "
            f"Pass --ntasks-per-node={cards} to SLURM, or with one task on each node set "
            f"JAX_LOCAL_DEVICE_IDS={','.join(map(str, range(cards)))}.",
            stacklevel=2,
        )
