"""Equations as they are printed, such as dS = -b S I dt - sqrt(b S I) dW, taken apart."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import jax

from .._core.tracing import enable_x64
from .._maps.grid import EVERYWHERE
from .formula import FUNCTIONS, Formula, is_too_large
from .paper_notation import declared, refuse_calls, without_arguments
from .shorthands import defined_first, written_out
from .tokens import NAME, Token, tokenize

_EQUATION = re.compile(rf"d\s*(?P<name>{NAME})\s*(?P<is_rate>/\s*dt)?")
_WIENER = re.compile(r"d[WB](\d*|_\w+)|dW[A-Za-z]\w*")
_SUBSCRIPTS = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")
_OPERATORS = frozenset("+-*/^")


class TypedEquations(NamedTuple):
    """What a text of equations says, as formulas."""

    drift: dict[str, str]
    noises: dict[str, dict[str, str]]  # by the name of the Wiener process, then by species
    params: dict[str, float]


def parse_equations(text: str, params: Collection[str]) -> TypedEquations:
    """Lines are equations, or `name = formula`, which gives a parameter or a shorthand."""
    if not isinstance(text, str):
        raise ValueError(f"the equations must be text, got {text!r:.80}.")
    equations: dict[str, tuple[str, bool]] = {}
    numbers: dict[str, float] = {}
    shorthands: dict[str, str] = {}
    arguments: dict[str, set[str]] = {}
    for left, right in _statements(text):
        left, own_arguments = declared(left)
        right = without_arguments(right, lambda name: EVERYWHERE if _WIENER.fullmatch(name) else ())
        match = _EQUATION.fullmatch(left)
        has_step = any(t.text == "dt" or _WIENER.fullmatch(t.text) for t in tokenize(right))
        if match and (match["is_rate"] or has_step):
            name, table = match["name"], equations
            value: object = right, bool(match["is_rate"])
        elif not re.fullmatch(NAME, left):
            raise ValueError(f"cannot read {left!r} = ...; write equations like dS = -b S I dt.")
        elif all(token.kind != "name" for token in tokenize(right)):
            name, table, value = left, numbers, number_in(left, right)  # type: ignore[assignment]
        else:
            name, table, value = left, shorthands, right  # type: ignore[assignment]
        if name in equations or name in numbers or name in shorthands:
            raise ValueError(f"{name} is defined twice in the equations; keep one.")
        table[name], arguments[name] = value, own_arguments  # type: ignore[assignment]
    _check_all_used(equations, numbers, shorthands, params)

    def plain(name: str, text: str) -> str:
        known = {*equations, *shorthands}
        text = without_arguments(text, lambda x: {*arguments[x], *EVERYWHERE} if x in known else ())
        refuse_calls(name, text, known, ())
        return text

    shorthands = {name: plain(name, right) for name, right in shorthands.items()}

    drift, noises = {}, dict[str, dict[str, str]]()
    taken = {*params, *numbers, *equations}
    for name, (right, is_rate) in equations.items():
        equation = plain(f"d{name}", right), is_rate
        parts = _formulas(name, equation, shorthands, taken, equations)
        drift[name] = parts.pop("dt", "0")
        for step, coefficient in parts.items():
            noise = noises.setdefault(step[1:].replace("_", "", step[3:].isdigit()), {})
            noise[name] = _sum([noise[name], coefficient]) if name in noise else coefficient
    return TypedEquations(drift, dict(sorted(noises.items(), key=_in_order)), numbers)


def number_in(name: str, text: str) -> float:
    with jax.core.eval_context(), enable_x64(True):
        return float(Formula(name, text, "_").of({}))


def _in_order(item: tuple[str, object]) -> tuple[str, int]:
    stem = item[0].rstrip("0123456789")
    return stem, int(item[0][len(stem) :] or 0)


def _statements(text: str) -> Iterator[tuple[str, str]]:
    """A line without `=` goes on from the one before."""
    joined: list[str] = []
    for line in text.translate(_SUBSCRIPTS).lstrip("\ufeff").splitlines():
        for piece in line.partition("#")[0].split(";"):
            if not (piece := piece.strip().rstrip("\\").strip().rstrip(",")):
                continue
            if re.search("(?<![<>=!~])=(?!=)", piece):
                joined.append(piece)
            elif joined and (tokenize(piece)[0].text in _OPERATORS or _is_open(joined[-1])):
                joined[-1] += " " + piece
            else:
                raise ValueError(
                    f"cannot read the line {piece!r:.80}; write equations like dS = -b S I dt, and "
                    "begin a line that continues one with + or -."
                )
    for statement in joined:
        left, _, right = statement.partition("=")
        yield left.strip(), right.strip()


def _is_open(line: str) -> bool:
    return line.count("(") > line.count(")") or tokenize(line)[-2].text in {*_OPERATORS, "="}


def _check_all_used(
    equations: dict[str, tuple[str, bool]],
    numbers: dict[str, float],
    shorthands: dict[str, str],
    params: Collection[str],
) -> None:
    """An equation that lacks its dt looks like a shorthand that nothing uses."""
    texts = [*(right for right, _ in equations.values()), *shorthands.values()]
    used = {token.text for text in texts for token in tokenize(text)}
    for name, right in (shorthands | numbers).items():  # type: ignore[operator]
        is_equation = name in shorthands or name[1:] in used - {*numbers, *params}
        if name not in used and _EQUATION.fullmatch(name) and is_equation:
            raise ValueError(f"{name} = {right} has no dt; write {name} = ({right}) dt.")
    for name, right in shorthands.items():
        if name not in used and any(
            x.text == "dt" or _WIENER.fullmatch(x.text) for x in tokenize(right)
        ):
            raise ValueError(
                f"{name} = {right} has a dt or a noise, but is no equation. A line that begins "
                "with + or - continues the one before it."
            )
    if clash := set(shorthands) & set(params):
        raise ValueError(f"{min(clash)} is both defined in the equations and a key of params.")
    if not equations:
        raise ValueError("there is no equation; write one for each species, like dS = -b S I dt.")


def _formulas(
    name: str,
    equation: tuple[str, bool],
    shorthands: dict[str, str],
    taken: Collection[str],
    species: Collection[str],
) -> dict[str, str]:
    """The coefficient of each differential in one equation.

    Shorthands are written out where that fits, because stored runs know a model by that text.
    """
    right, is_rate = equation
    steps = _steps_in(defined_first(right, shorthands), name, {*taken, *shorthands}, species)
    if is_rate and steps:
        raise ValueError(
            f"d{name}/dt has {min(steps)} on its right; write d{name} = (...) dt + (...) dW."
        )

    def split(text: str) -> dict[str, str]:
        return {"dt": text} if is_rate else _coefficients(text, steps, name)

    if (whole := written_out(right, shorthands)) is not None:
        parts = split(whole)
        if not any(is_too_large(text, {*taken, *EVERYWHERE}) for text in parts.values()):
            return parts
    return {step: defined_first(text, shorthands) for step, text in split(right).items()}


def _steps_in(text: str, name: str, taken: Collection[str], species: Collection[str]) -> set[str]:
    """The differentials: dt, and those of Wiener processes."""
    words = {token.text for token in tokenize(text)} - set(taken)
    if words & {"Δ", "∇", "laplace", "laplacian"}:
        raise ValueError(
            f"d{name} has a Laplacian. Leave it out, and give Problem the diffusivity of {name}."
        )
    if words & {"∘", "°", "○"}:
        raise ValueError(
            f"d{name} has a Stratonovich noise, but equations are read as Itô's. Add half of g "
            "times its derivative to the drift; or, for a correlated noise, leave the sign out and "
            "give Problem calculus='stratonovich'."
        )
    for word in sorted(words):
        if word[:1] == "d" and word[1:] in species:
            other = "; number the noises, as in dW1" * bool(_WIENER.fullmatch(word))
            raise ValueError(
                f"d{name} has {word} on its right, but {word[1:]} is a species{other}. Each term "
                "must end in dt or in the step of a noise."
            )
    return {word for word in words if word == "dt" or _WIENER.fullmatch(word)}


def terms_of(text: str) -> list[str]:
    """The terms of a sum, each with its sign."""
    cuts, depth, last = [0], 0, None
    for token in tokenize(text):
        depth += (token.text == "(") - (token.text == ")")
        follows_value = last is not None and (last.kind != "symbol" or last.text == ")")
        if depth == 0 and token.text in ("+", "-") and follows_value:
            cuts.append(token.position)
        last = token
    return [text[a:b].strip() for a, b in zip(cuts, [*cuts[1:], None], strict=True)]


def _coefficients(text: str, steps: set[str], name: str) -> dict[str, str]:
    """What multiplies each differential."""
    found: dict[str, list[str]] = {}
    for term in terms_of(text):
        before, factor, after = _around_step(term, steps, name)
        inner = {factor: ""} if factor in steps else _coefficients(factor[1:-1], steps, name)
        for step, of_step in inner.items():
            found.setdefault(step, []).append(_product(before, of_step and f"({of_step})", after))
    return {step: _sum(terms) for step, terms in found.items()}


def _around_step(term: str, steps: set[str], name: str) -> tuple[str, str, str]:
    """The term's one factor that holds differentials, and the text on either side of it."""
    tokens, depth, opened = tokenize(term), 0, 0
    spans = []
    for index, token in enumerate(tokens):
        opened = index if depth == 0 else opened
        depth += (token.text == "(") - (token.text == ")")
        if depth == 0 and any(t.text in steps for t in tokens[opened : index + 1]):
            spans.append((opened, index))
    if depth:
        raise ValueError(f"the brackets in d{name} = ... {term} do not match.")
    if not spans:
        raise ValueError(
            f"the term {term!r} of d{name} has no dt or dW. Put brackets around the terms that "
            "share one, as in (a - b) dt."
        )
    (first, last), *others = spans
    if others or not _is_factor(tokens, first, last):
        raise ValueError(f"the term {term!r} of d{name} must be a multiple of one dt or dW.")
    start, stop = tokens[first].position, tokens[last].position + len(tokens[last].text)
    return term[:start], term[start:stop], term[stop:]


def _is_factor(tokens: list[Token], first: int, last: int) -> bool:
    unsigned = [token.text for token in tokens[:first] if token.text not in ("+", "-")]
    before, after = unsigned[-1] if unsigned else "", tokens[last + 1]
    is_argument = tokens[first].text == "(" and before.rpartition(".")[2] in FUNCTIONS
    is_raised = after.text == "^" or after.kind == "raised"
    return not (is_argument or is_raised or before in ("/", "^", "√"))


def _product(before: str, factor: str, after: str) -> str:
    """With an explicit sign of multiplication, so that 1/2 dt reads in only one way."""
    tokens = tokenize(before)[:-1]
    if tokens and tokens[-1].text == "*":
        before = before[: tokens.pop().position]
    before, after = before.strip(), after.strip()
    if not tokens or tokens[-1].text in ("+", "-"):
        head = before + (factor or "1")
    else:
        head = f"{before}*{factor}" if factor else before
    if after and tokenize(after)[0].text not in ("*", "/"):
        after = "*" + after
    return head + after


def _sum(terms: list[str]) -> str:
    signed = (term if tokenize(term)[0].text in ("+", "-") else "+ " + term for term in terms)
    text = " ".join(signed).removeprefix("+").strip()
    is_wrapped = text[0] == "(" and len(terms) == 1 and _closes_at_end(text)
    return text[1:-1].strip() if is_wrapped else text


def _closes_at_end(text: str) -> bool:
    depth = 0
    for index, letter in enumerate(text):
        depth += (letter == "(") - (letter == ")")
        if depth == 0:
            return index == len(text) - 1
    return False
