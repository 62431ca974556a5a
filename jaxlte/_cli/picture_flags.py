"""The pictures and movies that a command writes. Matplotlib is imported only for those."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click

from .._models.species import Names
from .._results.runs import Solution
from . import outputs
from .flags import Listed, stacked

plot_option = click.option(
    "--plot",
    is_flag=False,
    flag_value="",
    metavar="[FILE]",
    help="Write a picture, by default beside --out.",
)
picture_options = stacked(
    plot_option,
    click.option("--movie", metavar="FILE", help="Write a .gif or .mp4 of the first path."),
    click.option(
        "--species",
        type=Listed(click.STRING),
        metavar="NAME,NAME,...",
        help="Those in the picture and the movie.  [default: all, or the first 6 of more than 9]",
    ),
    click.option(
        "--positions", metavar="FILE", help="Where they show a network's nodes: a CSV of name,x,y."
    ),
)


class Pictures(NamedTuple):
    """What `picture_options` ask for. All is checked before the run."""

    plot: str | None
    movie: str | None
    species: list[str] | None
    positions: str | None

    @classmethod
    def take(cls, options: dict[str, Any]) -> "Pictures":
        plot, movie, species, positions = map(options.pop, cls._fields)
        plot = picture_path(plot, options)
        if movie is not None:
            from .._plots.movies import check_movie_path

            check_movie_path(movie)
            _check_picture("--movie", movie, options)
        for option, value in (("--species", species), ("--positions", positions)):
            if value is not None and plot is None and movie is None:
                raise ValueError(f"{option} chooses what --plot and --movie show; add one of them.")
        return cls(plot, movie, species, positions)

    def check(self, species: Names | None, nodes: Any) -> None:
        if self.species is not None:
            from .._plots.panels import chosen_rows

            chosen_rows(species or (), self.species)
        if self.positions is not None:
            from .._plots.graphs import checked_places

            if nodes is None:
                raise ValueError("--positions is for the nodes of a network; drop it.")
            checked_places(self.positions, nodes)

    def draw(self, solution: Solution, one_path: Callable[[], Solution]) -> None:
        """`one_path` gives the first path at many times."""
        if self.movie is not None:
            solution.animate(self.movie, species=self.species, positions=self.positions)
            click.echo(f"Wrote {self.movie}")
        if self.plot is None:
            return
        from .._plots import fields, paths

        ensemble = solution.to_xarray()
        if solution.ys is not None:
            figure = fields.plot_overview(ensemble, self.species)
        elif solution.nodes is None:
            figure = paths.plot_overview(one_path().to_xarray(), ensemble, self.species)
        else:
            path = one_path().to_xarray()
            figure = fields.plot_network_overview(path, ensemble, self.species, self.positions)
        save_picture(figure, self.plot)


def picture_path(plot: str | None, options: dict[str, Any]) -> str | None:
    if plot is None:
        return None
    from .._plots.paths import check_picture_path

    plot = plot or str(Path(options["out"] or "run").with_suffix(".png"))
    check_picture_path(plot)
    _check_picture("--plot", plot, options)
    return plot


def _check_picture(option: str, path: str, options: dict[str, Any]) -> None:
    outputs.check_output(path, outputs.picture, options["force"])
    if (out := options["out"]) is not None and Path(path).resolve() == Path(out).resolve():
        raise ValueError(f"--out and {option} are both {out}; give two files.")


def save_picture(figure: Any, plot: str) -> None:
    from .._plots.paths import save_figure

    save_figure(figure, plot)
    click.echo(f"Wrote {plot}")
