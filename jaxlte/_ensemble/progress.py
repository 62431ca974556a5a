"""Progress bars, for a terminal or a notebook."""

import threading
import warnings
from typing import Any, Self

import jax
from tqdm import TqdmWarning

# A notebook without widgets gets a text bar, which is no reason to warn whoever imports jaxlte.
with warnings.catch_warnings(action="ignore", category=TqdmWarning):
    from tqdm.auto import tqdm


def progress_bar(total: float | None, is_shown: bool, **options: Any) -> Any:
    is_hidden = not is_shown or jax.process_index() != 0
    return tqdm(total=total, disable=is_hidden, **{"unit": "path", **options})


class Progress:
    """Counts the stages of each path, so it advances in time as well as by paths."""

    def __init__(self, paths: int, stages: int, is_shown: bool) -> None:
        form = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
        self._bar = progress_bar(paths * max(stages, 1), is_shown, bar_format=form, smoothing=0.1)
        self._paths, self._stages, self._finished = paths, max(stages, 1), 0
        self._lock = threading.Lock()

    def expect(self, paths: int) -> None:
        self._paths, self._bar.total = paths, paths * self._stages

    def __call__(self, path_stages: int, finished: int, time: float) -> None:
        with self._lock:
            self._finished += finished
            text = f"{self._finished}/{self._paths} paths, t = {time:.4g}"
            self._bar.set_description_str(text, refresh=False)
            self._bar.update(path_stages)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._bar.close()
