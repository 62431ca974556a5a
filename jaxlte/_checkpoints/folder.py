"""A folder that belongs to one set of settings, and to one run at a time."""

import contextlib
import json
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from .._core.atomic import PARTIAL_FILES, PathLike, replacing
from .._core.lock import InUseError, claimed
from .identity import FORMAT_VERSION, Differences, Identity

_ARCHIVE_VERSION = 1
# The user's word that no function has changed, where an upgrade hides that.
_MARKER = "same-functions"
# What a damaged archive raises; its checksums reveal the rest.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    OSError,
    EOFError,
    ValueError,
    KeyError,
    NotImplementedError,
)


class Folder:
    """Checkpoints beside the settings that they belong to. The format is in docs/files.md."""

    kind: ClassVar[str]  # names the file of settings
    results: ClassVar[tuple[str, ...]] = ()

    def __init__(self, path: PathLike, identity: Identity) -> None:
        self.path = Path(path).expanduser()
        self.checkpoints, self._manifest = (
            self.path / "checkpoints",
            self.path / f"{self.kind}.json",
        )
        self._identity, stored = identity, self._checked(identity)
        unproven = identity.unproven_by_format_1()
        if stored is not None and stored["format_version"] == 1 and unproven:
            warnings.warn(
                f"{self.path} is from an earlier jaxlte, which stored only sampled values of "
                f"{', '.join(unproven)}, so a change there could go unseen; if you made one, "
                "choose another folder.",
                stacklevel=1,
            )

    def _checked(self, identity: Identity) -> dict[str, Any] | None:
        """What the folder says of itself, or None if it is new. Another run's is refused."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file; give a folder.")
        if not self._manifest.exists():
            taken = (self.path / name for name in (*self.results, "checkpoints"))
            for file in (*sorted(self.checkpoints.glob("*")), *taken):
                if file.exists():
                    raise ValueError(
                        f"{self.path} holds {file.relative_to(self.path)} but no "
                        f"{self._manifest.name}, so it is not this {self.kind}'s. "
                        "Choose another folder."
                    )
            return None
        try:
            stored = json.loads(self._manifest.read_text(encoding="utf-8"))
            version = stored["format_version"] = int(stored["format_version"])
            differences = identity.differences(stored) if version <= FORMAT_VERSION else None
        except (ValueError, KeyError, TypeError, AttributeError, OSError):
            raise ValueError(
                f"{self._manifest} is damaged, or is not jaxlte's. Choose another folder."
            ) from None
        if differences is None:
            raise ValueError(f"{self.path} has format version {version}; upgrade jaxlte.")
        self._refuse(differences)
        return stored

    def _refuse(self, differences: Differences) -> None:
        certain, doubtful, upgrades = differences
        then, now = (
            " and ".join(f"{name} {pair[k]}" for name, pair in upgrades.items()) for k in (0, 1)
        )
        if certain:
            back = f" If you have only upgraded to {now}, go back to {then}." if upgrades else ""
            raise ValueError(
                f"{self.path} holds a {self.kind} with other settings: {'; '.join(certain[:5])}. "
                f"Choose another folder, or delete this one.{back}"
            )
        if doubtful and not (self.path / _MARKER).exists():
            raise ValueError(
                f"{self.path} holds a {self.kind} made with {then}, and with {now} the same "
                f"function can look different: {'; '.join(doubtful)}. If you have changed no "
                f"function, create the empty file {self.path / _MARKER} and run this again; "
                f"sampled values are still compared. Otherwise choose another folder."
            )

    def _record(self, stored: dict[str, Any] | None) -> None:
        """After an upgrade too, so that a later change is not put down to it."""
        content = self._identity.manifest()
        # Format 1 stays, since its checkpoints may not be those of today's functions.
        if stored is None or (
            stored["format_version"] > 1 and stored["versions"] != content["versions"]
        ):
            with replacing(self._manifest) as temporary:
                temporary.write_text(json.dumps(content, indent=1), encoding="utf-8")
        if (self.path / _MARKER).is_file():
            (self.path / _MARKER).unlink()  # it speaks for this call only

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
            self._record(self._checked(self._identity))
            self.checkpoints.mkdir(exist_ok=True)
            # Only here: beside the settings, another run may be writing its result.
            for leftover in self.checkpoints.glob(PARTIAL_FILES):
                leftover.unlink(missing_ok=True)
            yield

    def write(self, name: str, **arrays: Any) -> None:
        try:
            with replacing(self.checkpoints / name) as temporary, temporary.open("wb") as file:
                np.savez(file, format_version=_ARCHIVE_VERSION, **arrays)
        except (OSError, ValueError) as error:
            cause = getattr(error.__cause__ or error, "strerror", None) or error
            raise OSError(
                f"cannot write a checkpoint in {self.path}: {cause}. "
                "Earlier ones are intact; make room, and run the same call again."
            ) from error

    def read(self, name: str, *keys: str) -> list[np.ndarray] | None:
        """None if the file is damaged."""
        try:
            with (self.checkpoints / name).open("rb") as file, np.load(file) as data:
                return (
                    [data[key] for key in keys]
                    if data["format_version"] == _ARCHIVE_VERSION
                    else None
                )
        except _DAMAGE:
            return None


def stored_settings(path: PathLike | None, kind: str = "run") -> dict[str, Any]:
    """Those of the work in this folder, or none. Damage is reported when the folder is opened."""
    if path is not None:
        with contextlib.suppress(ValueError, KeyError, TypeError, OSError):
            manifest = Path(path).expanduser() / f"{kind}.json"
            stored = json.loads(manifest.read_text(encoding="utf-8"))
            return dict(stored["settings"]) | stored.get("remarks", {})
    return {}
