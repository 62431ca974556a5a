"""What `scan` returns."""

import json
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jaxtyping import Array, Float, PyTree

from .runs import Result

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A parameter of such a name gets an underscore after it in xarray.
_TAKEN = re.compile(
    r"[txyz]|species|node|cells|dt|point|sample|first_u0|(mean|stderr|axis\d)(_.*)?|.*_"
)


def _label(name: str) -> str:
    return name.replace("/", "_over_") + "_" * bool(_TAKEN.fullmatch(name))


class Scan(Result):
    """Means and their standard errors, with an axis for each name in `over`, and then one of `ts`.

    A table of points has a single axis for its rows. `problem`, `u0` and the model's numbers in
    `settings` are those of the first point.
    """

    mean: PyTree[Float[Array, "points ..."]]
    stderr: PyTree[Float[Array, "points ..."]]
    over: dict[str, Float[np.ndarray, "_"]]
    dt: Float[np.ndarray, "*points"]
    _kind: ClassVar[str] = "scan"
    _start: ClassVar[str] = "first_u0"  # since u0 may be scanned

    def _variables(self) -> tuple[dict[str, Any], dict[str, Any]]:
        names, is_table = self.settings["over"], self.settings["is_table"]
        axes = ["point"] if is_table else list(map(_label, names))
        trees = {"mean": self.mean, "stderr": self.stderr}
        variables, attributes = self._tree_variables(trees, *axes, "t")
        for name in names:
            variables[_label(name)] = "point" if is_table else _label(name), self.over[name]
        return variables | {"dt": (axes, self.dt)}, attributes

    def to_xarray(self) -> "xarray.Dataset":
        return super().to_xarray().set_coords(list(map(_label, self.over)))

    def _table(self) -> "xarray.Dataset":
        return super()._table().set_coords("dt")

    @classmethod
    def _stored_fields(cls, dataset: "xarray.Dataset") -> dict[str, Any]:
        from .._files.pytrees import tree_of

        names = json.loads(dataset.attrs["settings"])["over"]
        added = {"over": {x: dataset[_label(x)].values for x in names}, "dt": dataset["dt"].data}
        return added | {name: tree_of(dataset, name) for name in ("mean", "stderr")}

    def plot_curves(
        self,
        along: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        entry: Any = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the mean against one axis, with a band, and a curve for each value of another.

        An axis is a name in `over`, "t", or one of the field's, such as "x" or "node". `at` holds
        further ones at a value, and the time is the last unless it is named. Each entry of what
        `fn` returned, and each species, has a panel; `entry` chooses one.
        """
        from .._plots.phase_diagrams import plot_curves

        return plot_curves(self.to_xarray(), along, entry, at, ax)

    def plot_map(
        self,
        x: str | None = None,
        y: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        entry: Any = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the mean over two axes as a heat map. The rest is as for `plot_curves`."""
        from .._plots.phase_diagrams import plot_map

        return plot_map(self.to_xarray(), [x, y], entry, at, ax)

    def plot(self, **options: Any) -> "Figure":
        """A heat map if two names have more than five values each, and else curves."""
        counts = {name: len(np.unique(x)) for name, x in self.over.items()}
        counts = {k: x for k, x in counts.items() if _label(k) not in (options.get("at") or ())}
        if sum(count > 5 for count in counts.values()) >= 2:
            return self.plot_map(**options)
        longest = max(counts, key=counts.__getitem__, default=None)
        along = _label(longest) if longest and counts[longest] > 1 else None
        return self.plot_curves(along, **options)
