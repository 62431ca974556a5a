"""A lowered function at many points on the host, mostly with nothing compiled.

Every value gets a first axis for the points, of length 1 where it is the same at all of them.
"""

import contextlib
import functools
import math
import string
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from scipy import special

from .._core.tracing import (
    Numeric,
    enable_x64,
    is_in_shard_map,
    is_traced,
    numpy_rules,
    shaped,
    working_dtype,
)
from .expr import Expr, Node, Rule
from .staging import Staged, stage


def _selected(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    # `choose` is ten times slower.
    is_binary = which.dtype == bool and len(cases) == 2
    return np.where(which, *cases[::-1]) if is_binary else np.choose(which, cases, mode="clip")


_SAME_NAME = "sin cos tan sinh cosh tanh exp exp2 expm1 log log1p sqrt cbrt abs sign floor ceil"
# Entry by entry, on floats.
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in [*_SAME_NAME.split(), "square"]},
    **{f"a{name}": getattr(np, f"arc{name}") for name in [*_SAME_NAME.split()[:6], "tan2"]},
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply},
    **{"div": np.divide, "neg": np.negative, "pow": np.power, "rem": np.fmod},
    **{"max": np.maximum, "min": np.minimum, "is_finite": np.isfinite},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "erf": special.erf, "erfc": special.erfc},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "logistic": special.expit},
    **dict.fromkeys(["copy", "stop_gradient", "convert_element_type"], lambda x: x),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "select_n": _selected,
}
_REDUCTIONS: dict[str, Any] = {
    "reduce_sum": np.sum,
    "reduce_max": np.max,
    "reduce_min": np.min,
    "reduce_or": np.any,
    "reduce_and": np.all,
}
_KNOWN = {
    *(*_ELEMENTWISE, "input", "number", "item", "integer_pow", "broadcast_in_dim", "squeeze"),
    *("reshape", "slice", "concatenate", "stack", "unstack", *_REDUCTIONS, "dot_general"),
}
# With more entries for each point, as in a neural network, compiling repays its cost.
_WIDE = 1000
# The most entries that the nodes of a graph hold together.
_MOST_ENTRIES = 2**23
_BLOCK = 512

# Gives a node's mark from the node, its operands, its value, and the marks of its operands.
Marker = Callable[[Node, list[Any], Any, list[np.ndarray]], np.ndarray]


class OnHost(NamedTuple):
    """A staged function whose constants are known, called on many points at once."""

    expr: Expr
    constants: Sequence[Any]

    @classmethod
    def of(cls, function: Staged, output: int | None = None) -> "OnHost":
        """With all its results, or with one."""
        expr = function.expr
        expr = expr if output is None else expr.pruned([expr.outputs[output]])
        return cls(expr, function.constants)

    def __call__(self, *columns: np.ndarray) -> list[np.ndarray]:
        """`columns` are its last inputs. They and the results have a first axis of points."""
        entries = self._entries(len(columns))
        is_heavy = entries > _WIDE and entries * len(columns[-1]) > _MOST_ENTRIES
        if is_heavy or self.is_opaque:
            return self._compiled(columns)
        return self._folded(columns, _applied, lambda leaf: leaf, lambda result: result)

    @property
    def is_opaque(self) -> bool:
        """Whether it has an operation that NumPy lacks, such as a loop or a look-up."""
        return not _KNOWN.issuperset(node.op for node in self.expr.nodes)

    def marked(self, mark: Marker, *columns: np.ndarray) -> list[np.ndarray]:
        """For each result and point, a whole number that `mark` carries along the graph."""

        def rule(node: Node, pairs: list[Any]) -> Any:
            operands, marks = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
            value = _applied(node, operands)
            return value, mark(node, operands, value, marks)

        start = np.zeros(1, np.int64)
        return self._folded(columns, rule, lambda leaf: (leaf, start), lambda pair: pair[1])

    def _entries(self, columns: int) -> int:
        """For each point, in all the nodes that differ between points."""
        sizes = [1]

        def rule(node: Node, varies: list[bool]) -> bool:
            sizes.append(math.prod(node.like.shape) if node.like and any(varies) else 0)
            return any(varies)

        shared = len(self.constants) + 1 - columns
        self.expr.fold([False] * shared + [True] * columns, rule, lambda *_: False)
        return sum(sizes)

    def _leaves(self, columns: Sequence[np.ndarray]) -> list[Any]:
        """The value of each input and number, in the order of the nodes."""
        shared = self.constants[: len(self.constants) + 1 - len(columns)]
        inputs, numbers = [*map(_for_all, shared), *columns], self.expr.numbers
        return [
            _typed(x, inputs[x.label] if x.op == "input" else _for_all(numbers[x.label]))
            for x in self.expr.nodes
            if x.function is None
        ]

    def _folded(
        self, columns: Sequence[np.ndarray], rule: Rule, enter: Any, leave: Any
    ) -> list[np.ndarray]:
        block, parts = max(_MOST_ENTRIES // self._entries(len(columns)), 16), []
        with jax.core.eval_context(), np.errstate(all="ignore"):
            for first in range(0, max(len(columns[-1]), 1), block):
                given = [x[first : first + block] for x in columns]
                leaves = map(enter, self._leaves(given))
                results = map(leave, _Graph(self.expr.nodes, self.expr.outputs)(*leaves, rule=rule))
                parts.append([np.broadcast_to(x, (len(given[-1]), *x.shape[1:])) for x in results])
        return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]

    def _compiled(self, columns: Sequence[np.ndarray]) -> list[np.ndarray]:
        block = min(1 << (4 * _MOST_ENTRIES // self._entries(len(columns))).bit_length(), _BLOCK)
        whole = Node("graph", function=_Graph(self.expr.nodes, self.expr.outputs))
        with jax.core.eval_context(), np.errstate(all="ignore"):
            results = _by_jax(whole, self._leaves(columns), block)
        return [np.array(np.broadcast_to(x, (len(columns[-1]), *x.shape[1:]))) for x in results]


def at_points(function: Staged, points: Numeric) -> PyTree:
    """Its results at each of the points, along a first axis. On the host if nothing is traced."""
    if is_traced(function, points):
        return _mapped_in_trace(function, points)
    results = OnHost.of(function)(np.asarray(points))
    return jax.tree.unflatten(function.program.output, results)


@jax.jit
def _mapped_in_trace(function: Staged, points: Numeric) -> PyTree:
    return jax.vmap(function)(points.astype(function.program.jaxpr.invars[-1].aval.dtype))  # type: ignore[attr-defined]


def evaluated(
    function: Callable[..., PyTree], *arguments: PyTree, is_closed: bool = False
) -> PyTree:
    """`function(*arguments)`, which is written with JAX. On the host if nothing is traced.

    One that `is_closed` reads nothing but its arguments, and is staged once for all their values.
    """
    if is_closed and not (is_traced(arguments) or is_in_shard_map()):
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple((np.shape(x), np.result_type(x)) for x in leaves)
        staged = _recalled(function, structure, types, working_dtype()).at_site(*leaves)
    else:
        staged = _staged(function, arguments)
    if is_traced(staged):
        return staged(jnp.zeros((), working_dtype()))
    return jax.tree.map(lambda x: x[0, ...], at_points(staged, np.zeros(1)))


def _staged(function: Callable[..., PyTree], arguments: PyTree) -> Staged:
    with numpy_rules():
        return stage(lambda given, _: function(*given), shaped(), arguments)


@functools.lru_cache(maxsize=256)
def _recalled(function: Callable[..., PyTree], structure: Any, types: Any, _: np.dtype) -> Staged:
    with jax.core.eval_context():
        blanks = (np.broadcast_to(np.zeros((), dtype), shape) for shape, dtype in types)
        return _staged(function, structure.unflatten(blanks))


class _Graph(NamedTuple):
    """A graph as a function of its leaves, so that other numbers compile nothing."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]

    def __call__(self, *values: Any, rule: Rule = Node.apply) -> list[Any]:
        leaves = list(zip((x for x in self.nodes if x.function is None), values, strict=True))
        inputs, numbers = (
            {x.label: v for x, v in leaves if x.op == op} for op in ("input", "number")
        )
        return Expr(self.nodes, self.outputs, numbers).fold(inputs, rule)  # type: ignore[arg-type]


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _for_all(value: Any) -> Any:
    return (value if _is_key(value) else np.asarray(value))[None]


def _typed(node: Node, value: Any) -> Any:
    return value.astype(node.like.dtype, copy=False) if isinstance(value, np.ndarray) else value  # type: ignore[union-attr]


def _applied(node: Node, operands: list[Any]) -> Any:
    """The rule that evaluates a node. What NumPy lacks is left to JAX."""
    if node.op == "item":
        return node.apply(operands)
    is_plain = all(isinstance(x, np.ndarray) and x.dtype.kind in "fbi" for x in operands)
    if is_plain and operands and (value := _by_numpy(node, operands)) is not None:
        return value if node.like is None else _flushed(_typed(node, value))
    return _by_jax(node, operands)


def _flushed(value: Any) -> Any:
    """XLA on a CPU keeps no subnormal float32."""
    if value.dtype != np.float32:
        return value
    return np.where(abs(value) < np.finfo(np.float32).tiny, 0, value)


def _by_numpy(node: Node, operands: list[np.ndarray]) -> Any:
    x, options = operands[0], node.options
    if node.op == "unstack":
        return list(np.moveaxis(x, options["axis"] + 1, 0))
    if node.like is None or not isinstance(node.like.dtype, np.dtype):
        return None
    shape = node.like.shape
    if node.op in _ELEMENTWISE and (node.op != "div" or x.dtype.kind == "f"):
        ranked = (y.reshape(*y.shape, *[1] * (len(shape) + 1 - y.ndim)) for y in operands)
        return _ELEMENTWISE[node.op](*ranked)
    match node.op:
        case "integer_pow":
            power = functools.reduce(np.multiply, [x] * abs(options["y"]), np.ones_like(x))
            return power if options["y"] >= 0 else 1 / power
        case "broadcast_in_dim":
            sizes = dict(zip(options["broadcast_dimensions"], x.shape[1:], strict=True))
            x = x.reshape(len(x), *(sizes.get(axis, 1) for axis in range(len(shape))))
            return np.broadcast_to(x, (len(x), *shape))
        case "squeeze" | "reshape" if node.op == "squeeze" or options["dimensions"] is None:
            return x.reshape(len(x), *shape)
        case "slice":
            strides = options["strides"] or [1] * len(shape)
            cuts = map(slice, options["start_indices"], options["limit_indices"], strides)
            return x[(slice(None), *cuts)]
        case "concatenate" | "stack":
            count = max(map(len, operands))
            full = [np.broadcast_to(y, (count, *y.shape[1:])) for y in operands]
            axis = options["dimension" if node.op == "concatenate" else "axis"]
            return getattr(np, node.op)(full, axis + 1)
        case op if (
            op in _REDUCTIONS
            and x.size
            and (x.dtype == bool or op not in ("reduce_or", "reduce_and"))
        ):
            return _REDUCTIONS[op](x, tuple(axis + 1 for axis in options["axes"]))
        case "dot_general" if not options["dimension_numbers"][1][0]:
            return _product(*operands, *options["dimension_numbers"][0])
    return None


def _product(*arguments: Any) -> np.ndarray:
    x, y, summed_x, summed_y = arguments
    left = string.ascii_lowercase[: x.ndim - 1]
    shared = {theirs: left[ours] for ours, theirs in zip(summed_x, summed_y, strict=True)}
    right = "".join(shared.get(k, string.ascii_uppercase[k]) for k in range(y.ndim - 1))
    kept = "".join(letter for letter in left + right if letter not in shared.values())
    return np.einsum(f"...{left},...{right}->...{kept}", x, y, optimize=x.size * y.size > 2**16)


def _by_jax(node: Node, operands: Sequence[Any], block: int = _BLOCK) -> Any:
    """In blocks of one size, so that it is compiled once."""
    count = max(map(len, operands), default=1)
    size = 1 if count == 1 else block
    blocks = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    axes = tuple(None if len(x) == 1 else 0 for x in operands)
    function = _mapped(Node(node.op, (), node.function, node.options), axes, size)
    is_wide = any(x.dtype.itemsize >= 8 for x in [*operands, *filter(None, [node.like])])
    with enable_x64(True) if is_wide else contextlib.nullcontext(), numpy_rules():
        given = [jax.device_put(x[0]) if len(x) == 1 else x for x in operands]
        parts = [
            function(
                tuple(x if axis is None else x[k] for x, axis in zip(given, axes, strict=True))
            )
            for k in blocks
        ]

    def joined(*pieces: Any) -> Any:
        return (jnp if _is_key(pieces[0]) else np).concatenate(pieces)[:count]

    return jax.tree.map(joined, *parts)


@functools.lru_cache(maxsize=256)
def _mapped(node: Node, axes: tuple[int | None, ...], size: int) -> Callable[..., Any]:
    return jax.jit(jax.vmap(node.apply, (axes,), axis_size=size))
