"""The species of a result side by side. A model without species is the case of one panel."""

import json
from collections.abc import Callable, Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._models.species import Names, index_of

Choice = str | Iterable[str] | None
Size = tuple[float, float]

# Unless some are asked for, a result with more than `MOST` species shows `FEW` of them.
MOST, FEW = 9, 6
_SINGLE, _PANEL = (6, 3.8), (4.2, 3.2)


def literal(text: object) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def name_of(view: xarray.Dataset, otherwise: str = "u") -> str:
    """That of the one species which a view holds."""
    return literal(view["species"].item() if "species" in view.coords else otherwise)


def subject_of(view: xarray.Dataset) -> str:
    return name_of(view, view.attrs["model"])


def titled(view: xarray.Dataset, title: str) -> str:
    return f"{name_of(view)}: {title}" if "species" in view.coords else title


def bounds_of(view: xarray.Dataset) -> list[float]:
    bounds = json.loads(view.attrs["settings"])["bounds"]
    return bounds[view["species"].item()] if isinstance(bounds, dict) else bounds


def names_in(result: xarray.Dataset) -> Names:
    return tuple(map(str, result["species"].values)) if "species" in result.dims else ()


def chosen_rows(names: Names, species: Choice) -> list[int]:
    """Where the species that were asked for stand; all if none were."""
    if species is None:
        return list(range(len(names)))
    if not names:
        raise ValueError("species was given, but there are none to choose from here; leave it out.")
    asked = list(species) if np.iterable(species) and not isinstance(species, str) else [species]
    if not asked:
        raise ValueError("species is empty; give a name or a list of names.")
    return [index_of(name, names, "species") for name in asked]


def canvas(ax: Axes | None) -> tuple[Any, Axes]:
    if ax is None:
        return plt.subplots(figsize=_SINGLE, layout="constrained")
    return ax.figure, ax


class Panels:
    """The species to be shown, each as a view of the result without the axis of species."""

    def __init__(self, result: xarray.Dataset, species: Choice) -> None:
        names = names_in(result)
        rows, self._note = chosen_rows(names, species), ""
        if species is None and len(names) > MOST:
            rows = rows[:FEW]
            self._note = f"The first {FEW} of {len(names):,} species; name others to see them"
        self.views = [result.isel(species=row) for row in rows] or [result]

    def laid_out(
        self, each: int = 1, size: Size = _SINGLE, make: Callable[..., Figure] = plt.figure
    ) -> tuple[Figure, list[list[Axes]]]:
        """`each` axes for every view: in a row of `size` for one, and in columns for several."""
        count = len(self.views)
        if count == 1:
            figure = make(figsize=size, layout="constrained")
            return figure, figure.subplots(1, each, squeeze=False).tolist()
        bands = -(-count // 4)
        columns = -(-count // bands)
        size = _PANEL[0] * columns, _PANEL[1] * bands * each
        figure = make(figsize=size, layout="constrained")
        grid = figure.add_gridspec(bands * each, columns)
        if self._note:
            figure.suptitle(self._note)
        places = (divmod(index, columns) for index in range(count))
        return figure, [
            [figure.add_subplot(grid[band * each + k, column]) for k in range(each)]
            for band, column in places
        ]

    def drawn(self, ax: Axes | None, draw: Callable[[xarray.Dataset, Axes], Any]) -> Figure:
        """One panel for each view, in a new figure or in the user's axes."""
        figure: Any
        if ax is None:
            figure, columns = self.laid_out()
            axes = [panel for (panel,) in columns]
        elif len(self.views) == 1:
            figure, axes = ax.figure, [ax]
        else:
            raise ValueError(
                "ax holds one panel, but there are several species; choose one, as in "
                f"species={self.views[0]['species'].item()!r}."
            )
        for view, panel in zip(self.views, axes, strict=True):
            draw(view, panel)
        return figure
