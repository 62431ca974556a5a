"""Speed as ratios taken in one run, with compilation apart. It runs on JAX's default device.

Usage: python scripts/benchmark.py [SECTION ...]    (needs the `benchmark` extra)
"""

import warnings

import click
import jax
from benchmarks import (  # noqa: F401
    accuracy,
    card,
    counts,
    defaults,
    derivatives,
    long_runs,
    maps,
    movement,
    orders,
    paper,
    readers,
    scans,
    species,
    steps,
    waits,
)
from benchmarks.timing import SECTIONS

import jaxlte as lte
from jaxlte._core.compiler import cpu_cores


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(SECTIONS)))
def main(names: tuple[str, ...]) -> None:
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {cpu_cores()} CPU cores")
    print("Float32 unless stated; ns are for each node and step")
    # Steps are timed at a fixed length, whether or not it resolves the problem.
    warnings.simplefilter("ignore", lte.ResolutionWarning)
    for name in names or SECTIONS:
        print(f"[{name}] {SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name]()
        jax.clear_caches()


if __name__ == "__main__":
    main()
