"""Movies of one path."""

import base64
import tempfile
from pathlib import Path
from typing import Any

import xarray
from matplotlib import animation
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from .._core import checks
from .._core.atomic import PathLike, check_writable, replacing
from .fields import Cut, colour_range, draw, sliced
from .graphs import graph_of
from .panels import Choice, Panels, name_of, subject_of
from .paths import checked_index


def check_movie_path(path: PathLike) -> str:
    """The movie's format, if it can be written."""
    kind = check_writable(path).suffix.lower()
    if kind not in (".gif", ".mp4"):
        raise ValueError(f"cannot tell the movie format of {path}; end it in .gif or .mp4.")
    if kind == ".mp4" and not animation.FFMpegWriter.isAvailable():
        raise ValueError(f"{path} needs ffmpeg, which was not found; install it, or save a .gif.")
    return kind


class Movie:
    """One frame for each saved time."""

    def __init__(
        self,
        solution: xarray.Dataset,
        path: int,
        fps: float,
        cut: Cut,
        species: Choice,
        positions: Any,
    ) -> None:
        if len(solution.t) < 2:
            raise ValueError("a movie needs several saved times; pass ts as a list or 'all'.")
        path, self._panels = checked_index("path", path, len(solution.u)), Panels(solution, species)
        self._frames = [sliced(view.u[path], cut)[0] for view in self._panels.views]
        self._ts, self._where = solution.t.values, sliced(solution.cells, cut)[1]
        self._fps = checks.positive("fps", fps)
        self._graph = graph_of(solution, positions)

    def save(self, path: PathLike) -> None:
        """Write a GIF, or an MP4 where ffmpeg is installed, atomically."""
        kind = check_movie_path(path)
        figure, axes = self._panels.laid_out(size=(6, 4.4), make=Figure)
        FigureCanvasAgg(figure)
        panels = list(zip(self._panels.views, self._frames, axes, strict=True))
        shows = [
            draw(ax, frames[0], colour_range(view, frames), name_of(view), self._graph)
            for view, frames, (ax,) in panels
        ]
        writer = (animation.PillowWriter if kind == ".gif" else animation.FFMpegWriter)(self._fps)  # type: ignore[arg-type]
        # The writers take the format from the name.
        with replacing(path, kind) as temporary, writer.saving(figure, temporary, dpi=90):
            for index, t in enumerate(self._ts):
                for (view, frames, (ax,)), show in zip(panels, shows, strict=True):
                    show(frames[index].values)
                    ax.set_title(f"{subject_of(view)}, t = {float(t):.4g}{self._where}")
                writer.grab_frame()
                figure.set_layout_engine("none")

    def _repr_html_(self) -> str:
        with tempfile.TemporaryDirectory() as folder:
            self.save(file := Path(folder) / "movie.gif")
            return (
                f'<img src="data:image/gif;base64,{base64.b64encode(file.read_bytes()).decode()}">'
            )
