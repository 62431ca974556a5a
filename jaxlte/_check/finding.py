"""What one check returns."""

from typing import NamedTuple


class Finding(NamedTuple):
    """Figures by name, and the limit that none may pass. A timing has no limit."""

    figures: dict[str, float]
    unit: str
    limit: float | None = None

    @property
    def passes(self) -> bool:
        """NaN does not."""
        return self.limit is None or all(x <= self.limit for x in self.figures.values())


class NotApplicable(Exception):
    """The check means nothing on this machine, for the reason given."""
