"""Where a sweep keeps its finished chunks of paths. The format is in docs/files.md."""

import functools
import re
from collections.abc import Iterator
from typing import ClassVar

from .._core.moments import Moments
from .._results.convergence import RESULT_FILES
from .folder import Folder

Span = tuple[int, int]


class Memory:
    """A store that keeps running totals only."""

    def __init__(self) -> None:
        self._totals: dict[str, Moments] = {}

    def missing(self, run: str, samples: int) -> list[Span]:
        return [(0, samples)]

    def put(self, run: str, span: Span, moments: Moments) -> None:
        known = self._totals.get(run)
        self._totals[run] = moments if known is None else known.merged(moments)

    def total(self, run: str, samples: int) -> Moments:
        return self._totals[run]


class SweepFolder(Folder):
    """One file for each finished chunk."""

    kind: ClassVar[str] = "sweep"
    results: ClassVar[tuple[str, ...]] = RESULT_FILES

    def missing(self, run: str, samples: int) -> list[Span]:
        edges = [0, *(edge for span, _ in self._stored(run, samples) for edge in span), samples]
        return [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]

    def put(self, run: str, span: Span, moments: Moments) -> None:
        self.write(_name(run, span), span=span, mean=moments.mean, spread=moments.spread)

    def total(self, run: str, samples: int) -> Moments:
        total = functools.reduce(Moments.merged, (part for _, part in self._stored(run, samples)))
        if total.count != samples:
            raise RuntimeError(f"checkpoints in {self.path} changed during the run; run it again.")
        return total

    def _stored(self, run: str, samples: int) -> Iterator[tuple[Span, Moments]]:
        """Intact chunks below `samples` that do not overlap, in order."""
        pattern = re.compile(re.escape(run) + r"\.(\d+)-(\d+)\.npz")
        matches = (pattern.fullmatch(file.name) for file in self.checkpoints.glob("*.npz"))
        spans = [(int(match[1]), int(match[2])) for match in matches if match]
        position = 0
        for span in sorted(spans, key=lambda span: (span[0], -span[1])):
            if span[0] >= position and span[1] <= samples and (part := self._read(run, span)):
                position = span[1]
                yield span, part

    def _read(self, run: str, span: Span) -> Moments | None:
        stored = self.read(_name(run, span), "span", "mean", "spread")
        if stored is None or tuple(stored[0]) != span:
            return None
        return Moments(float(span[1] - span[0]), stored[1], 0.0, stored[2])


def _name(run: str, span: Span) -> str:
    return f"{run}.{span[0]}-{span[1]}.npz"
