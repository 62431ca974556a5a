"""What watching, saving and stopping early cost."""

import functools
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxlte as lte
from jaxlte._check.races import race

from .timing import peak_memory, report, section

_STREAMED = """
import sys, tempfile, jax, numpy as np, jaxlte as lte
problem = lte.Problem(lte.AllenCahn(0.3), 0.1, lte.Periodic(), (64, 64))
with tempfile.TemporaryDirectory() as folder:
    options = dict(n=256, t1=25, samples=2, scheme="matched", key=jax.random.key(0))
    lte.simulate(problem, ts=np.linspace(0, 25, {}), out=folder + "/run.nc", **options)
"""


@section
def long() -> None:
    """Long runs"""
    key = jax.random.key(0)

    def seconds(steps: int, **more: object) -> float:
        began = time.perf_counter()
        options = {"n": 64, "t1": steps * 3 / 8 / 64**2, "samples": 2000, "scheme": "matched"}
        lte.simulate(lte.presets.allen_cahn(), key=key, **options, **more)
        return time.perf_counter() - began

    steps = int(60 * 1000 / min(seconds(1000), seconds(1000)))
    # In the order bare, watched, watched, bare, so that the machine's drift cancels.
    bare, watched = seconds(steps), 0.0
    for _ in range(2):
        with tempfile.TemporaryDirectory() as folder:
            watched += seconds(steps, progress=True, checkpoint=Path(folder))
    bare += seconds(steps)
    report(
        "progress and checkpoints, over a bare run", watched / bare, "<= 1.05", f"{bare / 2:.0f} s"
    )
    few, many = (peak_memory(_STREAMED.format(saves)) for saves in (100, 1000))
    report(
        "peak memory with out=, at ten times the saves",
        many / few,
        "<= 1.2",
        f"{many / 2**20:.0f} MiB",
    )

    # A mass m with √u noise is extinct by t with the probability exp(-2 m / t).
    mass = -np.log(0.9) * 0.1 / 2
    problem = lte.Problem(lte.CustomModel("0", "sqrt(u)", (0, np.inf)), mass, lte.Periodic())
    # The last run is so short that the host's work between windows shows.
    for scheme, n in (("lte", 32), ("matched", 32), ("matched", 20)):
        options = {"n": n, "t1": 1.0, "samples": 10_000, "scheme": scheme, "key": key}
        options["dt"] = (3 / 8 if scheme == "matched" else 1) / n**2
        passage = functools.partial(lte.first_passage, problem, ts="all", **options)
        runs = {
            "passage": functools.partial(passage, lambda u: (u == 0).all()),
            "simulate": functools.partial(lte.simulate, problem, **options),
            "a condition never met": functools.partial(passage, lambda u: (u < 0).all()),
        }
        t = race(runs)
        for name in list(runs)[1:]:
            label = f"first_passage over {name}, {scheme}, n = {n}"
            report(label, t["passage"] / t[name], "<= 0.3", f"of {t[name]:.1f} s")
