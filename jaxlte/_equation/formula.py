"""Formulas as text. They are parsed against a small grammar and never run as Python."""

import dataclasses
import difflib
import functools
import itertools
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import erf, erfc
from jaxtyping import Array

from .tokens import Token, tokenize

MAX_LENGTH = 1000
MAX_DEPTH = 32


def _indicator(condition: Any) -> Array:
    return jnp.where(condition, 1.0, 0.0)


def _sech(x: Any) -> Array:
    decayed = jnp.exp(-jnp.abs(x))
    return 2 * decayed / (1 + decayed**2)


def _heaviside(x: Any, at_zero: Any = 0.5) -> Array:
    return jnp.where(x > 0, 1.0, jnp.where(x < 0, 0.0, at_zero))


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
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": jnp.divide},
    "&": lambda a, b: _indicator((a != 0) & (b != 0)),
    "|": lambda a, b: _indicator((a != 0) | (b != 0)),
}

_Evaluator = Callable[[Mapping[str, Any]], Any]


@dataclasses.dataclass(frozen=True)
class _Constant:
    value: float

    def __call__(self, names: Mapping[str, Any]) -> float:
        return self.value


def _folded(first: _Evaluator, rest: list[tuple[str, _Evaluator]]) -> _Evaluator:
    def evaluate(names: Mapping[str, Any]) -> Any:
        value = first(names)
        for symbol, term in rest:
            value = _OPERATORS[symbol](value, term(names))
        return value

    return evaluate if rest else first


def _raised(base: _Evaluator, exponent: _Evaluator) -> _Evaluator:
    if isinstance(exponent, _Constant) and exponent.value in range(1, 65):
        whole = int(exponent.value)
        return lambda names: jnp.asarray(base(names)) ** whole
    return lambda names: jnp.power(base(names), exponent(names))


def suggestion(word: str, names: Iterable[str]) -> str:
    """A question that ends a message, if the word is like a name or like several run together."""
    names = sorted(names, key=lambda name: (-len(name), name))
    pieces = re.findall("|".join(map(re.escape, names)), word)
    alike = [name for name in names if name.lower() == word.lower()]
    alike += [" ".join(pieces)] * (len(pieces) > 1 and "".join(pieces) == word)
    alike += difflib.get_close_matches(word, names, 1)
    return f". Did you mean {alike[0]!r}?" if alike else ""


class _Parser:
    """Recursive descent over logic, comparisons, sums, products, signs, powers and atoms."""

    def __init__(self, text: str, names: frozenset[str]) -> None:
        self.text, self.names, self.depth = text, names, 0
        self.used: set[str] = set()
        self.pending = tokenize(text)[::-1]

    @property
    def next(self) -> Token:
        return self.pending[-1]

    @property
    def starts_factor(self) -> bool:
        return self.next.kind in ("name", "library") or self.next.text in ("(", "√")

    def refuse(self, token: Token, reason: str) -> NoReturn:
        place, stop = f"position {token.position + 1}", "." * (reason[-1] != "?")
        raise ValueError(f"formula {self.text!r:.120}, {place}: {reason}{stop}")

    def unexpected(self, wanted: str) -> NoReturn:
        found = "the end" if self.next.kind == "end" else repr(self.next.text)
        self.refuse(self.next, f"expected {wanted}, found {found}")

    def reads_two_ways(self, one: str, other: str) -> NoReturn:
        self.refuse(self.next, f"this reads two ways; write it like {one} or like {other}")

    def take(self, *symbols: str) -> str | None:
        return self.pending.pop().text if self.next.text in symbols else None

    def whole(self) -> _Evaluator:
        result = self.expression()
        if self.next.kind != "end":
            self.unexpected("an operator such as *")
        return result

    def chain(self, operand: Callable[[], _Evaluator], *symbols: str) -> _Evaluator:
        first, rest = operand(), []
        while symbol := self.take(*symbols):
            rest.append((symbol, operand()))
        return _folded(first, rest)

    def expression(self) -> _Evaluator:
        return self.chain(lambda: self.chain(self.comparison, "&"), "|")

    def comparison(self) -> _Evaluator:
        """1 or 0. As in mathematics, a < x < b asks for both."""
        sides, tests = [self.chain(self.product, "+", "-")], []
        while symbol := self.take(*_COMPARISONS):
            tests.append(_COMPARISONS[symbol])
            sides.append(self.chain(self.product, "+", "-"))

        def evaluate(names: Mapping[str, Any]) -> Array:
            pairs = itertools.pairwise(side(names) for side in sides)
            holds = (test(*pair) for test, pair in zip(tests, pairs, strict=True))
            return _indicator(functools.reduce(operator.and_, holds))

        return evaluate if tests else sides[0]

    def product(self) -> _Evaluator:
        first = self.signed()
        rest: list[tuple[str, _Evaluator]] = []
        while (symbol := self.take("*", "/")) or self.starts_factor:
            if not symbol and rest and rest[-1][0] == "/":
                self.reads_two_ways("(1/2)*u", "1/(2*u)")
            rest.append((symbol or "*", self.signed()))
        return _folded(first, rest)

    def signed(self) -> _Evaluator:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.refuse(self.next, f"nested past the depth limit of {MAX_DEPTH}")
        prefix = self.take("+", "-", "√")
        inner = self.signed() if prefix else self.power()
        self.depth -= 1
        if prefix == "√":
            if self.starts_factor and not self.next.is_spaced:
                self.reads_two_ways("sqrt(2*u)", "sqrt(2)*u")
            return lambda names: jnp.sqrt(inner(names))
        return (lambda names: -inner(names)) if prefix == "-" else inner

    def power(self) -> _Evaluator:
        base = self.atom()
        if self.next.kind == "raised":
            return _raised(base, self.number(self.pending.pop()))
        if not self.take("^"):
            return base
        start, exponent = self.next, self.signed()
        is_set_off = self.next.is_spaced or (start.kind == "number" and self.next.text == "(")
        if self.starts_factor and (start.text in "+-" or not (is_set_off or start.text == "(")):
            self.reads_two_ways("e^(2*x)", "e^2*x")
        return _raised(base, exponent)

    def number(self, token: Token) -> _Evaluator:
        if math.isinf(float(token.text)):
            self.refuse(token, "the number is too large")
        if self.next.text in ("e", "E") and not self.next.is_spaced:
            self.reads_two_ways("2e-3", "2*e - 3")
        return _Constant(float(token.text))

    def atom(self) -> _Evaluator:
        if self.take("("):
            return self.arguments(1, 1)[0]
        if self.next.kind not in ("number", "name", "library"):
            self.unexpected("a number, a name or (")
        token = self.pending.pop()
        if token.kind == "number":
            return self.number(token)
        if token.text in self.names:
            self.used.add(token.text)
            return lambda names: names[token.text]
        name = token.text.rpartition(".")[2]
        if name in CONSTANTS:
            return _Constant(CONSTANTS[name])
        if name not in FUNCTIONS:
            known = f"the names here are {', '.join([*sorted(self.names)[:40], 'pi', 'e'])}"
            if self.next.text == "(":
                self.refuse(
                    token, f"unknown function {name!r}; use {', '.join(FUNCTIONS)}; {known}"
                )
            hint = suggestion(name, self.names)
            self.refuse(token, f"unknown name {token.text!r}; {known}{hint}")
        if not self.take("("):
            self.unexpected(f"( after {name}")
        function, *arity = FUNCTIONS[name]
        arguments = self.arguments(*arity)
        return lambda names: function(*(argument(names) for argument in arguments))

    def arguments(self, fewest: int, most: int) -> list[_Evaluator]:
        parsed = [self.expression()]
        while len(parsed) < most and self.take(","):
            parsed.append(self.expression())
        if len(parsed) < fewest or not self.take(")"):
            self.unexpected(f"an operator or {',' if len(parsed) < fewest else ')'!r}")
        return parsed


class _Parsed(NamedTuple):
    evaluate: _Evaluator
    used: frozenset[str]


@functools.lru_cache(maxsize=256)
def _parse(text: str, names: frozenset[str]) -> _Parsed:
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"formula has {len(text)} characters and passes the length limit at position "
            f"{MAX_LENGTH + 1}; pass a JAX function instead."
        )
    parser = _Parser(text, names)
    return _Parsed(parser.whole(), frozenset(parser.used))


class Formula(eqx.Module):
    """A formula in one variable and further names, called as `formula(value, names)`."""

    text: str = eqx.field(static=True)
    variable: str = eqx.field(static=True)
    used: frozenset[str] = eqx.field(static=True, repr=False)

    def __init__(self, name: str, text: str, variable: str, others: Iterable[str] = ()) -> None:
        try:
            self.used = _parse(text, frozenset([variable, *others])).used
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        self.text, self.variable = text, variable

    def of(self, names: Mapping[str, Any]) -> Array:
        return jnp.asarray(_parse(self.text, self.used).evaluate(names), float)

    def __call__(self, value: Array, names: Mapping[str, Any] | None = None) -> Array:
        return jnp.broadcast_to(self.of({**(names or {}), self.variable: value}), jnp.shape(value))
