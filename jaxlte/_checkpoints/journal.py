"""The checkpoints of one long run: stretches of batches, each with the state at its end."""

import contextlib
import dataclasses
import json
import math
import signal
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._core.atomic import PathLike
from .folder import Folder
from .identity import Identity

SAVE_SECONDS = 15.0
_MOST_PENDING_BYTES = 2**25


class Position(NamedTuple):
    """How far a batch has come."""

    stage: int
    saves: int  # already made


@dataclasses.dataclass
class Stretch:
    """A piece of finished work. Its arrays are the leaves of pytrees that the run knows."""

    start: Position
    stop: Position
    carry: list[Any]
    records: list[list[np.ndarray]]  # of each window that saved something
    is_last: bool = False

    @property
    def is_kept(self) -> bool:
        return self.is_last or bool(self.records)

    def packed(self, data: bytearray) -> dict[str, Any]:
        """Its entry in an index, once its arrays have been added to `data`."""

        def place(leaf: Any) -> tuple[str, tuple[int, ...], int]:
            array, offset = np.asarray(leaf), len(data)
            data.extend(array.tobytes())
            return array.dtype.str, array.shape, offset

        arrays = [list(map(place, part)) for part in (self.carry, *self.records)]
        return {"start": self.start, "stop": self.stop, "is_last": self.is_last, "arrays": arrays}

    @classmethod
    def unpacked(cls, entry: dict[str, Any], data: np.ndarray) -> "Stretch":
        def array(dtype: str, shape: list[int], offset: int) -> np.ndarray:
            return np.frombuffer(data, dtype, int(np.prod(shape)), offset).reshape(shape).copy()

        carry, *records = ([array(*place) for place in part] for part in entry["arrays"])
        start, stop = Position(*entry["start"]), Position(*entry["stop"])
        return cls(start, stop, carry, records, entry["is_last"])


class Journal(Folder):
    """A run's stretches. Those with results stay, and those with only a state share two files."""

    kind: ClassVar[str] = "run"

    def __init__(self, path: PathLike, identity: Identity) -> None:
        super().__init__(path, identity)
        self._lock, self._saved_at, self._turn = threading.RLock(), time.monotonic(), 0
        self._pending: dict[str, Stretch] = {}
        self._pending_bytes = 0
        self._before_gaps: list[tuple[str, Stretch]] = []
        self._states: dict[str, Any] = {}
        # By batch and start: each stretch's file, and its entry in the index of that file.
        self._stored: dict[str, dict[Position, list[tuple[str, Any]]]] = {}
        self._opened: tuple[str, Any] = "", None

    @contextlib.contextmanager
    def running(self) -> Iterator["Journal"]:
        """Claim the folder, and save what is pending however the run ends."""
        with self.locked(), _exiting_on_sigterm():
            states = []
            for file in sorted(self.checkpoints.glob("*.npz"), key=lambda f: f.stat().st_mtime):
                index = self.read(file.name, "index")
                for entry in json.loads(index[0].item()) if index else ():
                    starts = self._stored.setdefault(entry["name"], {})
                    starts.setdefault(Position(*entry["start"]), []).append((file.name, entry))
                states += [file.name] * file.name.startswith("state")
            self._turn = int(states[-1:] == ["state-0.npz"])
            # Those files will be written over, so what they hold is taken out first.
            self._states = {name: self.read(name, "data") for name in states}
            try:
                yield self
            finally:
                self.save()

    def starts(self) -> dict[str, list[Position]]:
        """Where the stored stretches of each batch begin."""
        return {name: list(positions) for name, positions in self._stored.items()}

    def resume(self, name: str, start: Position) -> Stretch | None:
        """The longest intact stretch of this batch from `start`."""
        with self._lock:
            entries = self._stored.get(name, {}).pop(start, [])
            for file, entry in sorted(entries, key=lambda pair: pair[1]["stop"], reverse=True):
                if self._opened[0] != file:
                    self._opened = file, self._states.get(file) or self.read(file, "data")
                if self._opened[1] is None:
                    continue
                stretch = Stretch.unpacked(entry, self._opened[1][0])
                # What was computed up to here fills a gap, and is not joined to what follows.
                if name in self._pending:
                    self._before_gaps.append((name, self._pending.pop(name)))
                if not stretch.is_kept:
                    self._pending[name] = dataclasses.replace(stretch)
                return stretch
        return None

    def next_start(self, name: str, position: Position) -> float:
        """The stage at which the stored work of this batch takes up again, after a gap."""
        with self._lock:
            starts = [start.stage for start in self._stored.get(name, ())]
        return min((stage for stage in starts if stage > position.stage), default=math.inf)

    def add(
        self,
        name: str,
        start: Position,
        stop: Position,
        carry: PyTree,
        records: PyTree,
        is_last: bool,
    ) -> None:
        with self._lock:
            stretch = self._pending.setdefault(name, Stretch(start, stop, [], []))
            stretch.stop, stretch.carry, stretch.is_last = stop, jax.tree.leaves(carry), is_last
            if leaves := jax.tree.leaves(records):
                stretch.records.append(leaves)
                self._pending_bytes += sum(leaf.nbytes for leaf in leaves)
            is_due = time.monotonic() - self._saved_at > SAVE_SECONDS
            if is_due or self._pending_bytes > _MOST_PENDING_BYTES:
                self.save()

    def save(self) -> None:
        with self._lock:
            kept = self._before_gaps + [(n, s) for n, s in self._pending.items() if s.is_kept]
            states = {name: s for name, s in self._pending.items() if not s.is_kept}
            if kept:
                self._write(f"kept-{uuid.uuid4().hex}.npz", kept)
            self._pending, self._pending_bytes, self._before_gaps = states, 0, []
            if states:
                self._write(f"state-{self._turn}.npz", list(states.items()))
                self._turn = 1 - self._turn
            self._saved_at = time.monotonic()

    def _write(self, file: str, stretches: list[tuple[str, Stretch]]) -> None:
        data = bytearray()
        index = [{"name": name} | stretch.packed(data) for name, stretch in stretches]
        self.write(file, index=json.dumps(index), data=np.frombuffer(data, np.uint8))


class ScanJournal(Journal):
    """That of a scan. Besides its batches it keeps each point's finished paths, by their name."""

    kind: ClassVar[str] = "scan"


@contextlib.contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """A scheduler's warning then unwinds the run as Ctrl-C does, unless the user handles it."""

    def leave(number: int, frame: Any) -> None:
        raise SystemExit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
