"""The defaults on a GPU, each beside what it was chosen over."""

import functools
from collections.abc import Callable
from unittest import mock

import jax
import numpy as np

from jaxlte._check.races import Run, race
from jaxlte._core.compiler import is_tuned_for
from jaxlte._ensemble import eager

from .paper import ours, per_node
from .timing import report, section

# Three models, each with a reference of 2,500 paths on 3,200 nodes, to T = 1.
_PAPERS_WORK = 3 * 2500 * 3200**3


def _patched(run: Run, name: str, replacement: Callable[..., object]) -> Run:
    """With one choice of the runner replaced, and so with compiled programs of its own."""
    own = functools.cache(eager.compiled_round.__wrapped__)

    def patched() -> object:
        with mock.patch.multiple(eager, compiled_round=own, **{name: replacement}):
            return run()

    return patched


@section
def card() -> None:
    """LTE's kernel, the CUDA graphs and the size of a batch"""
    if not is_tuned_for(jax.devices()[0]):
        print("  This device takes neither the kernel nor the graphs.")
        return
    for size in ((64, 2500, 2**14), (3200, 2500, 2**13)):
        run = ours(n=size[0], paths=size[1], steps=size[2], dt=1 / size[0] ** 2)
        t = race({"kernel": run, "XLA": _patched(run, "with_kernel", lambda run: run)}, 2)
        detail = f"{per_node(t['kernel'], *size)} against {per_node(t['XLA'], *size)}"
        report(f"The kernel over XLA, n = {size[0]}", t["kernel"] / t["XLA"], detail=detail)
    hours = t["kernel"] / np.prod(size, dtype=float) * _PAPERS_WORK / 3600
    report("Hours for the paper's references, at that pace", hours, "<= 2")

    matched = functools.partial(ours, scheme="matched2", dt=1 / (3 * 64**2))
    for name, ts in (("one saved time", None), ("uneven saved times", [0.1, 2])):
        run = matched(paths=256, steps=2**13, ts=ts)
        t = race({"ours": run, "XLA's": _patched(run, "graph_options", lambda _: {})}, 2)
        report(f"Our graphs over XLA's, {name}", t["ours"] / t["XLA's"])

    sizes = {k: matched(paths=2**19, steps=2**8, batch_size=2**k // 64) for k in (21, 23, 25)}
    t = race(sizes, 1)
    for k in (21, 25):
        report(f"Batches of 2^{k} nodes over those of 2^23", t[k] / t[23])
