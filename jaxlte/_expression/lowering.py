"""From a jaxpr to an expression graph. Calls are inlined, and a loop or a branch is one node."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .expr import Expr, ExprBuilder, Like, Node, Options

CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat", "remat2"}
# In `Node.within`, for the inside of a function that has its own rule for derivatives.
CUSTOM_RULE = "custom rule"


def lower(jaxpr: Jaxpr) -> Expr:
    """Its inputs are labelled by position, the constants first."""
    builder, effects = ExprBuilder(), list[int]()

    def inline(jaxpr: Jaxpr, inputs: Sequence[int], within: frozenset[str]) -> list[int]:
        indices = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(var: Any) -> int:
            return builder.number(var.val, _like(var)) if isinstance(var, Literal) else indices[var]

        for equation in jaxpr.eqns:
            operands, name = tuple(map(read, equation.invars)), equation.primitive.name
            if name in CALLS or name.startswith(("custom_jvp", "custom_vjp")):
                program = next(programs_in(equation.params.values()))
                body, constants = opened(program), getattr(program, "consts", ())
                numbers = map(builder.number, constants, map(_like, body.constvars))
                call = equation.params.get("name", name) if name in CALLS else CUSTOM_RULE
                results = inline(body, [*numbers, *operands], within | {call})
                if call == CUSTOM_RULE:
                    results = list(map(ruled, results, equation.outvars, repeat(str(equation))))
            else:
                results = add(equation, operands, within)
            indices.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def add(equation: JaxprEqn, operands: tuple[int, ...], within: frozenset[str]) -> list[int]:
        primitive, likes = equation.primitive, list(map(_like, equation.outvars))
        node = Node(primitive.name, operands, primitive.bind, Options(equation.params))
        like = None if primitive.multiple_results else likes[0]
        # Two effects are never one, however alike.
        label = len(effects) if equation.effects else None
        index = builder.add(node._replace(label=label, like=like, within=within))
        effects.extend([index] if equation.effects else [])
        if not primitive.multiple_results:
            return [index]
        items = (Node("item", (index,), _item, Options(index=k)) for k in range(len(likes)))
        return [
            builder.add(item._replace(like=like, within=within))
            for item, like in zip(items, likes, strict=True)
        ]

    def ruled(result: int, var: Any, rule: str) -> int:
        """A mark, so that functions with the same values and other derivatives differ."""
        within = frozenset([CUSTOM_RULE])
        return builder.add(Node("copy", (result,), _same, Options(), rule, _like(var), within))

    variables = [*jaxpr.constvars, *jaxpr.invars]
    inputs = [builder.input(position, _like(var)) for position, var in enumerate(variables)]
    return builder.finish(inline(jaxpr, inputs, frozenset()), effects)


def _same(value: Any) -> Any:
    return value


def _item(results: Sequence[Any], index: int) -> Any:
    return results[index]


def _like(var: Any) -> Like | None:
    has_type = hasattr(var.aval, "dtype")
    return Like(var.aval.shape, var.aval.dtype) if has_type else None


def programs_in(options: Iterable[Any]) -> Iterator[Jaxpr | ClosedJaxpr]:
    """Those among the options of a loop, a branch or a call."""
    for option in options:
        for value in option if isinstance(option, tuple) else (option,):
            if isinstance(value, Jaxpr | ClosedJaxpr):
                yield value


def opened(program: Jaxpr | ClosedJaxpr) -> Jaxpr:
    return program.jaxpr if isinstance(program, ClosedJaxpr) else program


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    return map(opened, programs_in(equation.params.values()))
