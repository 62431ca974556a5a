"""Formulas as text. They are parsed against a small grammar and never run as Python."""

import dataclasses
import functools
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import erf
from jaxtyping import Array

MAX_LENGTH = 1000
MAX_DEPTH = 32

_UNARY = ["sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "expm1", "sqrt", "abs", "sign"]
_UNARY += ["log", "log1p", "log2", "log10"]
_INVERSES = ["sin", "cos", "tan", "sinh", "cosh", "tanh"]
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(jnp, name), 1) for name in _UNARY},
    **{arc + name: (getattr(jnp, "arc" + name), 1) for name in _INVERSES for arc in ("a", "arc")},
    "ln": (jnp.log, 1),
    "erf": (erf, 1),
    "min": (jnp.minimum, 2),
    "max": (jnp.maximum, 2),
}
CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": jnp.divide}
_TOKEN = re.compile(
    r"(?P<number>(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)|(?P<name>[A-Za-z]\w*)"
    r"|(?P<symbol>\*\*|[-+*/^(),])|(?P<other>\S)",
    re.ASCII,
)

_Evaluator = Callable[[Mapping[str, Any]], Any]


class _Token(NamedTuple):
    kind: str | None
    text: str
    position: int


@dataclasses.dataclass(frozen=True)
class _Constant:
    value: float

    def __call__(self, names: Mapping[str, Any]) -> float:
        return self.value


class _Parser:
    """Recursive descent over sums, products, signs, powers and atoms."""

    def __init__(self, text: str, names: frozenset[str]) -> None:
        self.text, self.names, self.depth = text, names, 0
        tokens = [_Token(m.lastgroup, m.group(), m.start()) for m in _TOKEN.finditer(text)]
        self.pending = [_Token("end", "", len(text)), *reversed(tokens)]

    def refuse(self, token: _Token, reason: str) -> NoReturn:
        raise ValueError(f"formula {self.text!r:.120}, position {token.position + 1}: {reason}.")

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.pending[-1]
        found = "the end" if token.kind == "end" else repr(token.text)
        self.refuse(token, f"expected {wanted}, found {found}")

    def take(self, *symbols: str) -> str | None:
        return self.pending.pop().text if self.pending[-1].text in symbols else None

    def whole(self) -> _Evaluator:
        result = self.sum()
        if self.pending[-1].kind != "end":
            self.unexpected("an operator such as *")
        return result

    def chain(self, operand: Callable[[], _Evaluator], *symbols: str) -> _Evaluator:
        first, rest = operand(), []
        while symbol := self.take(*symbols):
            rest.append((_OPERATORS[symbol], operand()))

        def evaluate(names: Mapping[str, Any]) -> Any:
            value = first(names)
            for combine, term in rest:
                value = combine(value, term(names))  # type: ignore[operator]
            return value

        return evaluate if rest else first

    def sum(self) -> _Evaluator:
        return self.chain(lambda: self.chain(self.signed, "*", "/"), "+", "-")

    def signed(self) -> _Evaluator:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.refuse(self.pending[-1], f"nested past the depth limit of {MAX_DEPTH}")
        sign = self.take("+", "-")
        inner = self.signed() if sign else self.power()
        self.depth -= 1
        return (lambda names: -inner(names)) if sign == "-" else inner

    def power(self) -> _Evaluator:
        base = self.atom()
        if not self.take("^", "**"):
            return base
        exponent = self.signed()
        if isinstance(exponent, _Constant) and exponent.value in range(1, 65):
            whole = int(exponent.value)
            return lambda names: jnp.asarray(base(names)) ** whole
        return lambda names: jnp.power(base(names), exponent(names))

    def atom(self) -> _Evaluator:
        if self.take("("):
            return self.arguments(1)[0]
        if self.pending[-1].kind not in ("number", "name"):
            self.unexpected("a number, a name or (")
        token = self.pending.pop()
        if token.kind == "number":
            if math.isinf(float(token.text)):
                self.refuse(token, "the number is too large")
            return _Constant(float(token.text))
        if token.text in self.names:
            return lambda names: names[token.text]
        if token.text in CONSTANTS:
            return _Constant(CONSTANTS[token.text])
        if token.text not in FUNCTIONS:
            if self.pending[-1].text == "(":
                self.refuse(token, f"unknown function {token.text!r}; use {', '.join(FUNCTIONS)}")
            known = ", ".join([*sorted(self.names), *CONSTANTS])
            self.refuse(token, f"unknown name {token.text!r}; the names here are {known}")
        if not self.take("("):
            self.unexpected(f"( after {token.text}")
        function, arity = FUNCTIONS[token.text]
        arguments = self.arguments(arity)
        return lambda names: function(*(argument(names) for argument in arguments))

    def arguments(self, arity: int) -> list[_Evaluator]:
        parsed = []
        for closing in [","] * (arity - 1) + [")"]:
            parsed.append(self.sum())
            if not self.take(closing):
                self.unexpected(f"an operator or {closing!r}")
        return parsed


@functools.lru_cache(maxsize=256)
def _parse(text: str, names: frozenset[str]) -> _Evaluator:
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"formula has {len(text)} characters and passes the length limit at position "
            f"{MAX_LENGTH + 1}; pass a JAX function instead."
        )
    return _Parser(text, names).whole()


class Formula(eqx.Module):
    """A formula in one variable and named parameters, called as `formula(value, params)`."""

    text: str = eqx.field(static=True)
    variable: str = eqx.field(static=True)

    def __init__(self, name: str, text: str, variable: str, parameters: Iterable[str] = ()) -> None:
        try:
            _parse(text, frozenset([variable, *parameters]))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        self.text, self.variable = text, variable

    def __call__(self, value: Array, params: Mapping[str, Any] | None = None) -> Array:
        names = {**(params or {}), self.variable: value}
        result = _parse(self.text, frozenset(names))(names)
        return jnp.broadcast_to(jnp.asarray(result, float), jnp.shape(value))
