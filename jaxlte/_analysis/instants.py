"""The refusal of a term that acts at a single instant, and so for no time."""

import numpy as np

from .._core.tracing import known
from .._expression.landmarks import landmarks
from .._expression.on_numpy import OnHost
from .._models.box import Box
from .._models.stand_ins import StandIns
from .scope import Scope, sample_sites

# The instant itself, and times beside it, as shares of the run.
_BESIDE = np.array([0, -2, -1, 1, 2]) * 1e-8


def refuse_instants(stand_ins: StandIns, scope: Scope) -> None:
    """A guard such as where(t == 0, 1, sin(t) / t) changes no value, and is fair."""
    equation, span = stand_ins.equation, known(scope.span)
    if "t" not in equation.used or span is None or not span[1] > span[0]:
        return
    probe, box = stand_ins.typical, Box(equation.limits)
    if not {"eq", "ne"} & {node.op for node in probe.function.expr.nodes}:
        return
    sites, slot = sample_sites(scope), sorted(equation.used).index("t")
    states = box.states(np.random.default_rng(0), len(sites[0]), box.extent, (-3, 3))
    # The term may also need a value that only this problem has.
    if (start := known(scope.states[0])) is not None:
        start = np.reshape(start, (-1, len(box.bounds)))
        states[::2] = start[np.linspace(0, len(start) - 1, len(states[::2])).astype(int)]

    def at(times: np.ndarray, site: list[np.ndarray]) -> list[np.ndarray]:
        return [times if k == slot else np.broadcast_to(x, times.shape) for k, x in enumerate(site)]

    def columns(times: np.ndarray) -> list[np.ndarray]:
        return [*at(times, [x[0] for x in sites]), np.tile(states[0], (len(times), 1))]

    duration = span[1] - span[0]
    around = np.linspace(span[0] - 0.01 * duration, span[1] + 0.01 * duration, 257)
    found = landmarks(OnHost.of(probe.function), around, columns)
    instants = np.array([float(f"{t:.12g}") * (abs(t) > 1e-14 * duration) for t in found])
    instants = instants[(span[0] <= instants) & (instants <= span[1])]
    times = instants[:, None] + duration * _BESIDE[:, None, None] + np.zeros(len(states))
    then, *beside = probe(states, at(times, sites))
    spread, gap = np.ptp(beside, axis=0), abs(then - np.mean(beside, axis=0))
    for instant, *_ in np.argwhere(gap > 1e3 * spread + 1e-3 * abs(then))[:1]:
        t = instants[instant]
        raise ValueError(
            f"a term of the model acts only at the instant t = {t:g}, and so for no time at all. "
            f"Write a short pulse, as in ({t:g} < t < {t + duration / 100:g}), whose rate times "
            "its length is the effect that you want. Or change the field there, between two calls "
            "of Stepper.advance."
        )
