"""What the operations of a staged function prove about it, whatever its constants are."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._core.tracing import known
from .expr import Expr, Node
from .lowering import CUSTOM_RULE, lower, opened, programs_in
from .staging import Staged

_JUMPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_LINEAR = {
    *("add", "add_any", "sub", "neg", "copy", "broadcast_in_dim", "slice", "squeeze", "reshape"),
    *("concatenate", "stack", "unstack", "item", "reduce_sum"),
}


class _Polynomial(NamedTuple):
    """What is known of a node as a polynomial."""

    degree: float
    value: Any = None  # of a number that is written in the function


def polynomial_degree(function: Staged, variables: int = 1, *, may_divide: bool = False) -> float:
    """An upper bound on the degree in its last inputs, for all others; inf if there is none.

    With `may_divide`, a division by a linear term counts as a product with it.
    """
    degrees = [0.0] * (len(function.constants) + 1 - variables) + [1.0] * variables
    results = function.expr.fold(
        list(map(_Polynomial, degrees)),
        lambda node, operands: _Polynomial(_degree(node, operands, may_divide)),
        lambda _, value: _Polynomial(0.0, None if np.ndim(value) else value),
    )
    return max(result.degree for result in results)


def _degree(node: Node, operands: Sequence[_Polynomial], may_divide: bool) -> float:
    degrees = [operand.degree for operand in operands]
    if not any(degrees):
        return 0.0
    if CUSTOM_RULE in node.within:
        return np.inf  # its derivatives may not be a polynomial's
    match node.op:
        case op if op in _LINEAR:
            return max(degrees)
        case "convert_element_type" if not _truncates(node):
            return degrees[0]
        case "mul" | "dot_general":
            return sum(degrees)
        case "div" if degrees[1] <= may_divide:
            return sum(degrees)
        case "square":
            return 2 * degrees[0]
        case "integer_pow" if node.options["y"] > 0:
            return node.options["y"] * degrees[0]
        case "pow" if known(operands[1].value) in (1, 2, 3):
            return float(operands[1].value) * degrees[0]
    return np.inf


def _truncates(node: Node) -> bool:
    is_cast = node.op == "convert_element_type"
    return is_cast and not jnp.issubdtype(node.options["new_dtype"], jnp.floating)


def may_jump(function: Staged, inputs: Collection[int] = (-1,)) -> bool:
    """Whether it compares or rounds these inputs, counted from the end, and so may jump."""
    return _may_jump(function.expr, [k in inputs for k in range(-len(function.constants) - 1, 0)])


def _may_jump(expr: Expr, varies: Sequence[bool]) -> bool:
    jumps: list[bool] = []

    def rule(node: Node, operands: list[bool]) -> bool:
        # Functions with their own derivative rule, such as relu and softplus, are trusted.
        if CUSTOM_RULE in node.within or not any(operands):
            return any(operands)
        jumps.append(node.op in _JUMPS or _truncates(node))
        for inner in map(opened, programs_in(node.options.values())):
            given = [False] * len(inner.constvars) + [True] * len(inner.invars)
            jumps.append(not node.op.startswith("custom_") and _may_jump(lower(inner), given))
        return node.op not in ("eq", "ne")

    expr.fold(varies, rule, lambda *_: False)
    return any(jumps)
