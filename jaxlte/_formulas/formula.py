"""Formulas as text. They are parsed against a small grammar and never run as Python."""

import difflib
import functools
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import erf, erfc
from jaxtyping import Array

from .._expression.expr import Expr, ExprBuilder, Node, Options
from .tokens import Token, tokenize

# Of one statement, and of a formula with all its shorthands.
MAX_LENGTH, MAX_WHOLE_LENGTH = 1000, 100_000
MAX_DEPTH = 32


class TooLargeError(ValueError):
    """A formula passes the limit on its length or its depth."""


def _indicator(condition: Any) -> Array:
    return jnp.where(condition, 1.0, 0.0)


def _sech(x: Any) -> Array:
    decayed = jnp.exp(-jnp.abs(x))
    return 2 * decayed / (1 + decayed**2)


def _heaviside(x: Any, at_zero: Any = 0.5) -> Array:
    return jnp.where(x > 0, 1.0, jnp.where(x < 0, 0.0, at_zero))


def _whole_power(x: Any, y: int) -> Array:
    return jnp.asarray(x) ** y


_UNARY = ["sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "expm1", "sqrt", "abs", "sign"]
_UNARY += ["log", "log1p", "log2", "log10", "fabs", "square", "floor", "ceil"]
_INVERSES = ["sin", "cos", "tan", "sinh", "cosh", "tanh"]
# Each function with the fewest and the most arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int, int]] = {
    **{name: (getattr(jnp, name), 1, 1) for name in _UNARY},
    **{arc + n: (getattr(jnp, "arc" + n), 1, 1) for n in _INVERSES for arc in ("a", "arc")},
    **dict.fromkeys(["min", "minimum"], (jnp.minimum, 2, 2)),
    **dict.fromkeys(["max", "maximum"], (jnp.maximum, 2, 2)),
    **dict.fromkeys(["pow", "power"], (jnp.power, 2, 2)),
    **dict.fromkeys(["atan2", "arctan2"], (jnp.arctan2, 2, 2)),
    "mod": (jnp.mod, 2, 2),
    "hypot": (jnp.hypot, 2, 2),
    "ln": (jnp.log, 1, 1),
    "erf": (erf, 1, 1),
    "erfc": (erfc, 1, 1),
    "sech": (_sech, 1, 1),
    "heaviside": (_heaviside, 1, 2),
    "where": (lambda condition, yes, no: jnp.where(condition != 0, yes, no), 3, 3),
}
CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_COMPARISONS = {
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"==": operator.eq, "!=": operator.ne},
}
_KEEP_SIGN = "input", "number", "+", "*", "/", "pow", "integer_pow", "exp", "sqrt", "indicator"
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": jnp.divide},
    "&": lambda a, b: _indicator((a != 0) & (b != 0)),
    "|": lambda a, b: _indicator((a != 0) | (b != 0)),
    "negative": operator.neg,
    "both": operator.and_,
    "indicator": _indicator,
    **_COMPARISONS,
    **{name: function for name, (function, *_) in FUNCTIONS.items()},
}


def suggestion(word: str, names: Iterable[str]) -> str:
    """A question that ends a message, if the word is like a name or like several run together."""
    names = sorted(names, key=lambda name: (-len(name), name))
    pieces = re.findall("|".join(map(re.escape, names)), word)
    alike = [name for name in names if name.lower() == word.lower()]
    alike += [" ".join(pieces)] * (len(pieces) > 1 and "".join(pieces) == word)
    alike += difflib.get_close_matches(word, names, 1)
    return f". Did you mean {alike[0]!r}?" if alike else ""


class _Parser:
    """Recursive descent over logic, comparisons, sums, products, signs, powers and atoms.

    Each method adds what it reads to the graph, and returns its node.
    """

    def __init__(self, text: str, names: frozenset[str]) -> None:
        self.text, self.names, self.depth = text, names, 0
        self.graph = ExprBuilder()
        self.shorthands: dict[str, int] = {}
        self.pending = tokenize(text)[::-1]

    @property
    def next(self) -> Token:
        return self.pending[-1]

    @property
    def starts_factor(self) -> bool:
        return self.next.kind in ("name", "library") or self.next.text in ("(", "√")

    def refuse(self, token: Token, reason: str, kind: type = ValueError) -> NoReturn:
        place, stop = f"position {token.position + 1}", "." * (reason[-1] != "?")
        raise kind(f"formula {self.text!r:.120}, {place}: {reason}{stop}")

    def unexpected(self, wanted: str) -> NoReturn:
        found = "the end" if self.next.kind == "end" else repr(self.next.text)
        hint = "; write a remainder as mod(t, 365)" * (self.next.text == "%")
        self.refuse(self.next, f"expected {wanted}, found {found}{hint}")

    def reads_two_ways(self, one: str, other: str) -> NoReturn:
        self.refuse(self.next, f"this reads two ways; write it like {one} or like {other}")

    def take(self, *symbols: str) -> str | None:
        return self.pending.pop().text if self.next.text in symbols else None

    def node(self, operation: str, *operands: int) -> int:
        return self.graph.add(Node(operation, operands, _OPERATIONS[operation]))

    def whole(self) -> Expr:
        """Any number of `name = formula;`, and then a formula."""
        while self.next.kind == "name" and self.pending[-2].text == "=" and ";" in self.text:
            name, _ = self.pending.pop(), self.pending.pop()
            if name.text in self.shorthands:
                self.refuse(name, f"{name.text} is defined twice")
            self.shorthands[name.text] = self.expression()
            if not self.take(";"):
                self.unexpected("an operator or ';'")
        result = self.expression()
        if self.next.kind != "end":
            self.unexpected("an operator such as *")
        # An unused shorthand is kept, so that the names which it reads count as used.
        return self.graph.finish([result], list(self.shorthands.values()))

    def chain(self, operand: Callable[[], int], *symbols: str) -> int:
        result = operand()
        while symbol := self.take(*symbols):
            result = self.node(symbol, result, operand())
        return result

    def expression(self) -> int:
        return self.chain(lambda: self.chain(self.comparison, "&"), "|")

    def comparison(self) -> int:
        """1 or 0. As in mathematics, a < x < b asks for both."""
        sides, symbols = [self.chain(self.product, "+", "-")], []
        while symbol := self.take(*_COMPARISONS):
            symbols.append(symbol)
            sides.append(self.chain(self.product, "+", "-"))
        if not symbols:
            return sides[0]
        tests = map(self.node, symbols, sides, sides[1:])
        return self.node("indicator", functools.reduce(functools.partial(self.node, "both"), tests))

    def product(self) -> int:
        result, last = self.signed(), None
        while (symbol := self.take("*", "/")) or self.starts_factor:
            if not symbol and last == "/":
                self.reads_two_ways("(1/2)*u", "1/(2*u)")
            result, last = self.node(symbol or "*", result, self.signed()), symbol
        return result

    def signed(self) -> int:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.refuse(self.next, f"nested past the depth limit of {MAX_DEPTH}", TooLargeError)
        prefix = self.take("+", "-", "√")
        inner = self.signed() if prefix else self.power()
        self.depth -= 1
        if prefix == "√":
            if self.starts_factor and not self.next.is_spaced:
                self.reads_two_ways("sqrt(2*u)", "sqrt(2)*u")
            return self.node("sqrt", inner)
        return self.node("negative", inner) if prefix == "-" else inner

    def power(self) -> int:
        base = self.atom()
        if self.next.kind == "raised":
            return self.raised(base, self.number(self.pending.pop()))
        if not self.take("^"):
            return base
        start, exponent = self.next, self.signed()
        is_set_off = self.next.is_spaced or (start.kind == "number" and self.next.text == "(")
        if self.starts_factor and (start.text in "+-" or not (is_set_off or start.text == "(")):
            self.reads_two_ways("e^(2*x)", "e^2*x")
        return self.raised(base, exponent)

    def raised(self, base: int, exponent: int) -> int:
        if (whole := self.graph.value_of(exponent)) not in range(1, 65):
            return self.node("pow", base, exponent)
        return self.graph.add(Node("integer_pow", (base,), _whole_power, Options(y=int(whole))))

    def number(self, token: Token) -> int:
        if math.isinf(float(token.text)):
            self.refuse(token, "the number is too large")
        if self.next.text in ("e", "E") and not self.next.is_spaced:
            self.reads_two_ways("2e-3", "2*e - 3")
        return self.graph.number(float(token.text))

    def atom(self) -> int:
        if self.take("("):
            return self.arguments(1, 1)[0]
        if self.next.kind not in ("number", "name", "library"):
            self.unexpected("a number, a name or (")
        token = self.pending.pop()
        if token.kind == "number":
            return self.number(token)
        if token.text in self.shorthands:
            return self.shorthands[token.text]
        if token.text in self.names:
            return self.graph.input(token.text)
        name = token.text.rpartition(".")[2]
        if name in CONSTANTS:
            return self.graph.number(CONSTANTS[name])
        if name not in FUNCTIONS:
            known = f"the names here are {', '.join([*sorted(self.names)[:40], 'pi', 'e'])}"
            if self.next.text == "(":
                self.refuse(
                    token,
                    f"unknown function {name!r}; {known}, and the functions {', '.join(FUNCTIONS)}",
                )
            hint = suggestion(name, self.names)
            self.refuse(token, f"unknown name {token.text!r}; {known}{hint}")
        if not self.take("("):
            self.unexpected(f"( after {name}")
        return self.node(name, *self.arguments(*FUNCTIONS[name][1:]))

    def arguments(self, fewest: int, most: int) -> list[int]:
        parsed = [self.expression()]
        while len(parsed) < most and self.take(","):
            parsed.append(self.expression())
        if len(parsed) < fewest or not self.take(")"):
            self.unexpected(f"an operator or {',' if len(parsed) < fewest else ')'!r}")
        return parsed


@functools.lru_cache(maxsize=256)
def _parse(text: str, names: frozenset[str]) -> Expr:
    longest = max(map(len, text.split(";")))
    for length, limit in (longest, MAX_LENGTH), (len(text), MAX_WHOLE_LENGTH):
        if length > limit:
            raise TooLargeError(
                f"formula has {length} characters and passes the length limit at position "
                f"{limit + 1}; pass a JAX function instead."
            )
    return _Parser(text, names).whole()


def is_too_large(text: str, names: Iterable[str]) -> bool:
    try:
        _parse(text, frozenset(names))
    except ValueError as error:
        return isinstance(error, TooLargeError)
    return False


class Formula(eqx.Module):
    """A formula in one variable and further names, called as `formula(value, names)`."""

    text: str = eqx.field(static=True)
    variable: str = eqx.field(static=True)
    used: frozenset[str] = eqx.field(static=True, repr=False)

    def __init__(self, name: str, text: str, variable: str, others: Iterable[str] = ()) -> None:
        try:
            self.used = _parse(text, frozenset([variable, *others])).inputs
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        self.text, self.variable = text, variable

    @property
    def statement(self) -> str:
        """The text without the shorthands that it defines."""
        return self.text.rpartition(";")[2].strip()

    @property
    def operations(self) -> frozenset[str]:
        return frozenset(node.op for node in _parse(self.text, self.used).nodes)

    @property
    def may_cancel(self) -> bool:
        """Whether rounding could change its sign, if no number in it is negative."""
        return not self.operations <= {*_KEEP_SIGN, *_COMPARISONS}

    def power_of(self, name: str) -> float:
        """The power of that name which is a factor of it, if nothing else reads it; or NaN."""

        def rule(node: Node, powers: list[float]) -> float:
            if node.op in ("*", "/"):
                return powers[0] + powers[1] * (1 if node.op == "*" else -1)
            if node.op in ("+", "-") and powers[0] == powers[1]:
                return powers[0]
            return math.nan if any(powers) else 0

        powers = {used: float(used == name) for used in self.used}
        return _parse(self.text, self.used).fold(powers, rule, lambda *_: 0)[0]

    def of(self, names: Mapping[str, Any]) -> Array:
        return jnp.asarray(_parse(self.text, self.used).fold(names)[0], float)

    def __call__(self, value: Array, names: Mapping[str, Any] | None = None) -> Array:
        return jnp.broadcast_to(self.of({**(names or {}), self.variable: value}), jnp.shape(value))
