"""Checkpoints for a run on one host or on several."""

import contextlib
import json
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._checkpoints.journal import Journal, Position, Stretch
from .hosts import bytes_of_first_host, decided_by_first_host


class SharedJournal:
    """Every process holds the state of all devices, so the first alone keeps the folder.

    It sends the others what they resume from. So all go on from the same place, even if their view
    of the file system lags.
    """

    def __init__(self, journal: Journal | None, starts: dict[str, list[Any]]) -> None:
        self._journal = journal
        self._starts = {
            name: [Position(*x) for x in positions] for name, positions in starts.items()
        }

    def starts(self) -> dict[str, list[Position]]:
        return self._starts

    def resume(self, name: str, start: Position) -> Stretch | None:
        if start not in self._starts.get(name, ()):
            return None
        self._starts[name].remove(start)
        data, stretch = bytearray(), self._journal and self._journal.resume(name, start)
        entry = json.dumps(stretch and stretch.packed(data)).encode()
        entry, _, arrays = bytes_of_first_host(entry + b"\n" + data).partition(b"\n")
        found = json.loads(entry)
        return found and Stretch.unpacked(found, np.frombuffer(arrays, np.uint8))

    def next_start(self, name: str, position: Position) -> float:
        stages = (start.stage for start in self._starts.get(name, ()))
        return min((stage for stage in stages if stage > position.stage), default=math.inf)

    def add(self, *stretch: Any) -> None:
        if self._journal is not None:
            self._journal.add(*stretch)


AnyJournal = Journal | SharedJournal


@contextlib.contextmanager
def journal_in(make: Callable[[], Journal], spans_hosts: bool) -> Iterator[AnyJournal]:
    """Claim the folder. If the first process is refused, all are."""
    with contextlib.ExitStack() as stack:
        opened: list[Journal] = []

        def claim() -> dict[str, list[Position]]:
            opened.append(stack.enter_context(make().running()))
            return opened[0].starts()

        starts = decided_by_first_host(claim, spans_hosts)
        yield SharedJournal(opened[0] if opened else None, starts) if spans_hosts else opened[0]
