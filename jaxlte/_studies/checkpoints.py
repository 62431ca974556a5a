"""Where a sweep keeps its finished chunks of paths. The format is in docs/files.md."""

import contextlib
import functools
import json
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._core.atomic import PARTIAL_FILES, PathLike, check_writable, replacing
from .._core.lock import InUseError, claimed
from .._ensemble.moments import Moments
from .._results.convergence import RESULT_FILES

FORMAT_VERSION = 1

Span = tuple[int, int]


class Memory:
    """Keeps running totals only."""

    def __init__(self) -> None:
        self._totals: dict[str, Moments] = {}

    def missing(self, run: str, samples: int) -> list[Span]:
        return [(0, samples)]

    def put(self, run: str, span: Span, moments: Moments) -> None:
        known = self._totals.get(run)
        self._totals[run] = moments if known is None else known.merged(moments)

    def total(self, run: str, samples: int) -> Moments:
        return self._totals[run]


class Folder:
    """One file for each finished chunk, beside the settings that they belong to."""

    def __init__(self, path: PathLike, settings: dict[str, Any]) -> None:
        self.path = Path(path).expanduser()
        self._chunks, self._manifest = self.path / "checkpoints", self.path / "sweep.json"
        self._settings = json.loads(json.dumps(settings))
        self._check_settings()

    def _check_settings(self) -> None:
        elsewhere = "Choose another folder, or delete this one."
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"out is {self.path}, which is a file; give a folder.")
        if not self._manifest.exists():
            if any((self.path / name).exists() for name in (*RESULT_FILES, "checkpoints")):
                raise ValueError(f"{self.path} holds results but no sweep.json. {elsewhere}")
            return
        try:
            stored = json.loads(self._manifest.read_text(encoding="utf-8"))
            version, settings = int(stored["format_version"]), dict(stored["settings"])
        except (ValueError, KeyError, TypeError, OSError):
            raise ValueError(
                f"{self._manifest} is damaged, or is not jaxlte's. {elsewhere}"
            ) from None
        if version > FORMAT_VERSION:
            raise ValueError(f"{self.path} has format version {version}; upgrade jaxlte.")
        for name, value in self._settings.items():
            if not _agree(settings.get(name), value):
                change = (
                    "" if name.startswith("probed") else f" ({settings.get(name)}, not {value})"
                )
                raise ValueError(
                    f"{self.path} holds a sweep with other settings: {name} differs{change}. "
                    + elsewhere
                )

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Claim the folder."""
        claim = contextlib.ExitStack()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            claim.enter_context(claimed(self.path))
        except InUseError:
            raise ValueError(
                f"{self.path} is in use by another run; wait for it, or choose another folder."
            ) from None
        except OSError as error:
            raise ValueError(f"cannot write {self.path}: {error.strerror}.") from None
        with claim:
            self._check_settings()
            if not self._manifest.exists():
                content = {"format_version": FORMAT_VERSION, "settings": self._settings}
                with replacing(self._manifest) as temporary:
                    temporary.write_text(json.dumps(content, indent=1), encoding="utf-8")
            for name in RESULT_FILES:
                check_writable(self.path / name)
            self._chunks.mkdir(exist_ok=True)
            for leftover in self.path.rglob(PARTIAL_FILES):
                leftover.unlink()
            yield

    def missing(self, run: str, samples: int) -> list[Span]:
        edges = [0, *(edge for span, _ in self._stored(run, samples) for edge in span), samples]
        return [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]

    def put(self, run: str, span: Span, moments: Moments) -> None:
        with replacing(self._file(run, span)) as temporary, temporary.open("wb") as file:
            arrays = {"span": span, "mean": moments.mean, "spread": moments.spread}
            np.savez(file, format_version=FORMAT_VERSION, **arrays)  # type: ignore[arg-type]

    def total(self, run: str, samples: int) -> Moments:
        total = functools.reduce(Moments.merged, (part for _, part in self._stored(run, samples)))
        if total.count != samples:
            raise RuntimeError(f"checkpoints in {self.path} changed during the run; run it again.")
        return total

    def _file(self, run: str, span: Span) -> Path:
        return self._chunks / f"{run}.{span[0]}-{span[1]}.npz"

    def _stored(self, run: str, samples: int) -> Iterator[tuple[Span, Moments]]:
        """Intact chunks below `samples` that do not overlap, in order."""
        pattern = re.compile(re.escape(run) + r"\.(\d+)-(\d+)\.npz")
        matches = (pattern.fullmatch(file.name) for file in self._chunks.glob("*.npz"))
        spans = [(int(match[1]), int(match[2])) for match in matches if match]
        position = 0
        for span in sorted(spans, key=lambda span: (span[0], -span[1])):
            if span[0] >= position and span[1] <= samples and (part := self._read(run, span)):
                position = span[1]
                yield span, part

    def _read(self, run: str, span: Span) -> Moments | None:
        """None if the file is damaged, which the archive's checksums reveal."""
        try:
            with self._file(run, span).open("rb") as file, np.load(file) as data:
                if data["format_version"] != FORMAT_VERSION or tuple(data["span"]) != span:
                    return None
                return Moments(float(span[1] - span[0]), data["mean"], 0.0, data["spread"])
        except (zipfile.BadZipFile, OSError, EOFError, ValueError, KeyError, NotImplementedError):
            return None


def _agree(stored: Any, current: Any) -> bool:
    """Values probed from functions may round differently on another machine."""
    if isinstance(current, dict) and "probe" in current:
        ours, theirs = np.array(current["probe"]), np.array((stored or {}).get("probe", []))
        tolerance = 1e-6 * min(np.nanmax(np.abs(ours), initial=0), 1e3)
        return ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-6, tolerance, True)
    return stored == current
