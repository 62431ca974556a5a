"""Digests of values that are the same in every process: no addresses, no order of hashing."""

import dataclasses
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def joined(*parts: str) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def array_digest(value: Any, dtype: Any = None) -> str:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return joined(str(value.dtype), array_digest(jax.random.key_data(value)))
    array = np.asarray(value, dtype)
    return joined(str(array.dtype), str(array.shape), hashlib.sha256(array.tobytes()).hexdigest())


def is_jaxltes(value: object) -> bool:
    """Whether its class is built in, and not a user's subclass."""
    return type(value).__module__.partition(".")[0] == "jaxlte"


class Reader:
    """A maker of digests, which reads any Python value by its content.

    A user's function counts by its bytecode and all that it refers to, unless `skips_code` says
    that something else accounts for it. Installed libraries count by name.
    """

    def __init__(self, *, skips_code: bool = False) -> None:
        self.has_read_code, self._skips_code = False, skips_code
        # Each value is held, so that no other takes its id.
        self._known: dict[int, tuple[Any, str]] = {}

    def digest(self, value: Any) -> str:
        if isinstance(value, enum.Enum):
            return joined(type(value).__name__, value.name)
        if isinstance(value, np.ndarray) and value.dtype.hasobject:
            return self.digest(value.tolist())
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return array_digest(value)
        if value is None or isinstance(value, str | bytes | int | float | complex | np.dtype):
            return joined(repr(value))
        if id(value) not in self._known:
            self._known[id(value)] = value, "itself"
            self._known[id(value)] = value, joined(*map(self.digest, self._content(value)))
        return self._known[id(value)][1]

    def _content(self, value: Any) -> list[Any]:
        if isinstance(value, list | tuple):
            return ["sequence", *value]
        if isinstance(value, set | frozenset):
            return ["set", *sorted(map(self.digest, value))]
        if isinstance(value, Mapping):
            return ["mapping", *value.items()]
        if isinstance(value, jax.tree_util.PyTreeDef):
            kind, extra = value.node_data() or (None, None)
            names = getattr(kind, "__name__", None), getattr(kind, "_fields", None)
            return ["tree", *names, extra, *value.children()]
        if isinstance(value, types.ModuleType):
            return ["module", value.__name__]
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.MethodType):
            return ["method", value.__func__, value.__self__]
        if isinstance(value, types.FunctionType):
            return ["function"] if self._skips_code else self._function(value)
        if isinstance(value, types.CodeType):
            counts = value.co_argcount, value.co_kwonlyargcount
            return [value.co_code, value.co_exceptiontable, value.co_consts, value.co_names, counts]
        if isinstance(value, property):
            return ["property", value.fget]
        return self._instance(value)

    def _instance(self, value: Any) -> list[Any]:
        if dataclasses.is_dataclass(value):
            fields = [(f.name, getattr(value, f.name, None)) for f in dataclasses.fields(value)]
            # A field that came after the format leaves stored digests as they are, at its default.
            later = [
                (f.name, f.default) for f in dataclasses.fields(value) if "is_later" in f.metadata
            ]
            return [type(value), *(field for field in fields if field not in later)]
        if isinstance(value, functools.partial):
            return ["partial", value.func, value.args, value.keywords]
        if _is_installed(type(value)) and hasattr(value, "__wrapped__"):
            return ["wrapped", value.__wrapped__]  # as by `jax.jit`, whose caches do not count
        try:
            # What pickle would store, which covers objects that are written in C.
            state = value.__reduce_ex__(4)
        except Exception:
            return [type(value), getattr(value, "__dict__", None)]
        parts = [state] if isinstance(state, str) else state
        return [type(value), *(list(p) if isinstance(p, Iterator) else p for p in parts)]

    def _class(self, kind: type) -> list[Any]:
        if _is_installed(kind):
            return ["class", kind.__name__]
        if self._skips_code:
            return ["class"]
        # Python and Equinox keep names, lines and caches under double underscores.
        members = [
            (name, member)
            for name, member in sorted(vars(kind).items())
            if not name.startswith(("__", "_abc_")) or isinstance(member, types.FunctionType)
        ]
        return ["class", *kind.__bases__, *members]

    def _function(self, function: types.FunctionType) -> list[Any]:
        module = function.__globals__.get("__name__", "")
        if module.startswith("equinox.") and "error" in function.__qualname__:
            return ["check"]  # `error_if` changes no value, and closes over its caller's lines
        held = [_contents(cell) for cell in function.__closure__ or ()]
        held += [function.__defaults__, function.__kwdefaults__]
        if _is_library(module):
            return [function.__code__.co_name, *held]
        self.has_read_code = True
        names = list(dict.fromkeys(_names(function.__code__)))
        held += [function.__globals__[name] for name in names if name in function.__globals__]
        held += [vars(function).get(name) for name in names]
        # Of the user's own modules, what the function can name. The list grows on the way.
        opened = set()
        for value in held:
            is_module = isinstance(value, types.ModuleType)
            if is_module and value not in opened and not _is_library(value.__name__):
                opened.add(value)
                held += [vars(value)[name] for name in names if name in vars(value)]
        return [function.__code__, *held]


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_installed(kind: type) -> bool:
    return _is_library(kind.__module__)


def _is_library(module: str) -> bool:
    package = module.partition(".")[0]
    if package == "__main__":
        return False
    folders = PurePath(getattr(sys.modules.get(package), "__file__", None) or "").parts
    is_packaged = bool({"site-packages", "dist-packages"} & set(folders))
    return is_packaged or package == "jaxlte" or package in sys.stdlib_module_names
