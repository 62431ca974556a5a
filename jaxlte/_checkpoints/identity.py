"""What makes a run or a sweep the one that a folder holds, and how the two differ."""

import dataclasses
import json
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

from .._maps.gridded import maps_in, with_sampled_maps
from .._problems.problem import Problem
from .._results.settings import SettingsRecord
from .fingerprints import Fingerprints, kind_of
from .sampled_values import PREFIX, probes_agree

FORMAT_VERSION = 2
# What may alter a fingerprint of each kind, though the user has changed nothing.
_RESTS_ON = {"program": ("JAX",), "values": ("JAX", "NumPy"), "code": ("JAX", "Python")}
_AVERAGES_MAPS, AVERAGES_START = "averages_maps", "averages_start"


def map_remarks(problem: Problem) -> SettingsRecord:
    return {_AVERAGES_MAPS: not any(gridded.is_sampled for gridded in maps_in(problem))}


def as_it_began(problem: Problem, stored: SettingsRecord) -> Problem:
    """A folder that was begun when maps were read at the nodes alone is finished that way."""
    return with_sampled_maps(problem) if stored and not stored.get(_AVERAGES_MAPS) else problem


class Differences(NamedTuple):
    """How a folder departs from a call, in phrases such as "drift differs"."""

    certain: list[str]
    doubtful: list[str]  # an upgrade may be the only cause
    upgrades: dict[str, tuple[str, str]]  # the folder's version and ours, of what may be the cause


@dataclasses.dataclass(frozen=True)
class Identity:
    """All that must be the same for a folder's checkpoints to serve a call."""

    settings: SettingsRecord
    fingerprints: Fingerprints
    probes: SettingsRecord
    # Format 1 has settings and probes in one record, which also holds the names of functions.
    format_1: SettingsRecord
    # What format 1 cannot vouch for, beyond the Python functions.
    only_probed: tuple[str, ...] = ()
    labels: dict[str, str] = dataclasses.field(default_factory=dict)  # for messages
    remarks: SettingsRecord = dataclasses.field(default_factory=dict)  # stored, but not compared

    def __or__(self, more: SettingsRecord) -> "Identity":
        """With further settings."""
        return dataclasses.replace(
            self, settings=self.settings | more, format_1=self.format_1 | more
        )

    def manifest(self) -> dict[str, Any]:
        python = f"{sys.version_info.major}.{sys.version_info.minor}"
        return {
            "format_version": FORMAT_VERSION,
            "versions": {"JAX": jax.__version__, "NumPy": np.__version__, "Python": python},
            "settings": self.settings,
            "fingerprints": self.fingerprints,
            "probes": self.probes,
            "remarks": self.remarks,
        }

    def unproven_by_format_1(self) -> list[str]:
        return [
            self.labels.get(name, name)
            for name, fingerprint in self.fingerprints.items()
            if kind_of(fingerprint) in _RESTS_ON or name in self.only_probed
        ]

    def differences(self, stored: dict[str, Any]) -> Differences:
        if stored["format_version"] == 1:
            return Differences([*self._changes(stored["settings"], self.format_1).values()], [], {})
        settings = self._changes(stored["settings"], self.settings)
        changed, doubtful = {}, []
        upgrades: dict[str, tuple[str, str]] = {}
        versions = {
            k: (stored["versions"].get(k), v) for k, v in self.manifest()["versions"].items()
        }
        for name in {**self.fingerprints, **stored["fingerprints"]}:
            theirs, ours = str(stored["fingerprints"].get(name)), self.fingerprints.get(name, "")
            # A u0 file was once read as a function, and is now a map. The probes compare those.
            is_reread = name == "u0" and (kind_of(theirs), kind_of(ours)) == ("values", "data")
            if theirs == ours or (is_reread and _AVERAGES_MAPS not in stored.get("remarks", {})):
                continue
            phrase = f"{self.labels.get(name, name)} differs"
            kinds = {kind_of(theirs), kind_of(ours)}
            causes = {
                cause: versions[cause]
                for kind in sorted(kinds)
                for cause in _RESTS_ON.get(kind, ())
                if versions[cause][0] != versions[cause][1]
            }
            if causes and kinds <= _RESTS_ON.keys():
                doubtful.append(phrase)
                upgrades |= causes
            else:
                changed[name] = phrase
        probed = self._changes(stored["probes"], self.probes)
        if stored["fingerprints"].get("condition") == self.fingerprints.get("condition"):
            probed.pop("condition", None)  # its probes also tell how it was written
        # Functions come first, since settings such as dt follow from them.
        certain = changed | settings or probed
        return Differences(list(dict.fromkeys(certain.values())), doubtful, upgrades)

    def _changes(self, stored: SettingsRecord, current: SettingsRecord) -> dict[str, str]:
        current = json.loads(json.dumps(current))
        found: dict[str, str] = {}
        for name in {**current, **stored}:
            theirs, ours = stored.get(name), current.get(name)
            bare = name.removeprefix(PREFIX)
            if not (_equal if bare == name else probes_agree)(theirs, ours):
                before, after = f"{theirs!s:.80}", f"{ours!s:.80}"
                is_telling = bare == name and before != after and "gridded" not in before + after
                change = f" ({before}, not {after})" if is_telling else ""
                found.setdefault(bare, f"{self.labels.get(bare, bare)} differs{change}")
        return found


def _equal(stored: Any, current: Any) -> bool:
    """NaN equals itself, and 1 equals 1.0."""
    return (
        json.dumps(stored, sort_keys=True) == json.dumps(current, sort_keys=True)
        or stored == current
    )
