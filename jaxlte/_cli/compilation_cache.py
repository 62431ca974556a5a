"""The folder in which the command keeps its compiled programs."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax

_MOST_BYTES = 2**30
# JAX then compiles the program again, but writes no entry where one exists.
_BROKEN_ENTRY = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def use_compilation_cache() -> None:
    """A folder that the user has named is left to the user, and to JAX's own settings."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        import platformdirs

        folder = platformdirs.user_cache_path("jaxlte", ensure_exists=True)
    except (ModuleNotFoundError, OSError):
        return
    if os.access(folder, os.W_OK):
        _prune(folder)
        _remove_when_broken(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def _prune(folder: Path) -> None:
    """Keep the entries that were used last. JAX's own limit needs `flock`, which clusters lack."""
    # Another command may be pruning too.
    with contextlib.suppress(OSError):
        entries, size = {entry: entry.stat() for entry in folder.glob("*-cache")}, 0
        for entry in sorted(entries, key=lambda entry: entries[entry].st_atime, reverse=True):
            if (size := size + entries[entry].st_size) > _MOST_BYTES:
                entry.unlink()


def _remove_when_broken(folder: Path) -> None:
    """JAX's warning names only the function, so all programs of that function go."""
    show_others = warnings.showwarning

    def show(message: Warning | str, *place: Any, **more: Any) -> None:
        if not (broken := _BROKEN_ENTRY.match(str(message))):
            return show_others(message, *place, **more)
        for entry in folder.glob(f"{broken[1]}-*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.filterwarnings("always", _BROKEN_ENTRY.pattern)
    warnings.showwarning = show
