"""The folder in which the command keeps its compiled programs."""

import contextlib
import os
import re
from pathlib import Path

import jax

_MOST_BYTES = 2**30
# JAX then compiles the program again, but writes no entry where one exists.
_BROKEN_ENTRY = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def _own_folder() -> Path | None:
    try:
        import platformdirs
    except ModuleNotFoundError:
        return None
    return platformdirs.user_cache_path("jaxlte")


def use_compilation_cache() -> None:
    """A folder that the user has named is left to the user, and to JAX's own settings."""
    if jax.config.values["jax_compilation_cache_dir"] is not None or not (folder := _own_folder()):
        return
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        _prune(folder)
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


def removes_broken_entry(warning: str) -> bool:
    """Whether this is JAX's warning of a broken entry in our folder, which is then removed.

    It names only the function, so all programs of that function go.
    """
    broken, folder = _BROKEN_ENTRY.match(warning), _own_folder()
    if not broken or str(folder) != jax.config.values["jax_compilation_cache_dir"]:
        return False
    for entry in folder.glob(f"{broken[1]}-*-cache") if folder else ():
        with contextlib.suppress(OSError):
            entry.unlink()
    return True
