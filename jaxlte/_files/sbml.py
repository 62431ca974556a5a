"""An SBML file as a problem of whole numbers, in one place of size 1."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from .._core.atomic import PathLike
from .._core.packages import needed
from .._formulas.formula import FUNCTIONS
from .._formulas.tokens import NAME, tokenize
from .._formulas.typed_equations import number_in
from .._models.reactions import SIZE, Reactions
from .._problems.event import Event
from .._problems.network import Network
from .._problems.problem import Problem

_AVOGADRO = 6.02214179e23  # as SBML defines it
_JOINED = {
    "plus": "+",
    "times": "*",
    "minus": "-",
    "divide": "/",
    "power": "^",
    "and": "&",
    "or": "|",
}
_JOINED |= {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_CONSTANTS = {"true": 1.0, "false": 0.0, "pi": math.pi, "exponentiale": math.e}
_WRITTEN = {
    "not": "({0} == 0)",
    "xor": "(({0} != 0) != ({1} != 0))",
    "ceiling": "ceil({0})",
    "root": "({1} ^ (1 / {0}))",
    "log": "(ln({1}) / ln({0}))",
}


def read_sbml(path: PathLike) -> Problem:
    """The reactions, the start and the events of an SBML file of Level 2 or 3.

    Every species is an amount of individuals, and keeps its id. Parameters are the model's
    `params`. What the file holds beyond compartments, local parameters, boundary species, function
    definitions, assignment rules and events by time or by state is refused.
    """
    libsbml, file = needed("libsbml", f"reading {path}", "python-libsbml"), Path(path).expanduser()
    if not file.is_file():
        raise ValueError(f"there is no file {path}.")
    document = libsbml.readSBMLFromFile(str(file))
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            reason = " ".join(error.getShortMessage().split())
            raise ValueError(f"{path} is not valid SBML: line {error.getLine()}: {reason}.")
    try:
        return _Translation(libsbml, document).problem()
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _words(*formulas: str) -> set[str]:
    return {token.text for formula in formulas for token in tokenize(formula)}


def _refuse(what: str) -> NoReturn:
    raise ValueError(f"it has {what}, which jaxlte does not support.")


def _unsupported(document: Any) -> Iterator[str]:
    model = document.getModel()
    if document.getLevel() < 2 or model is None:
        yield "no model of Level 2 or 3"
        return
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if name not in ("l3v2extendedmath", "layout", "render", "groups"):
            yield f"the package {name}"
    yield from ("a constraint" for _ in model.getListOfConstraints())
    for x in model.getListOfInitialAssignments():
        yield f"an initial assignment to {x.getSymbol()}"
    for rule in (x for x in model.getListOfRules() if not x.isAssignment()):
        yield f"a rate rule for {rule.getVariable()}" if rule.isRate() else "an algebraic rule"
    for x in (model, *model.getListOfSpecies()):
        yield from [f"a conversion factor in {x.getId()}"] * x.isSetConversionFactor()
    for x in model.getListOfReactions():
        yield from [f"the fast reaction {x.getId()}"] * (x.isSetFast() and x.getFast())
        if not (x.isSetKineticLaw() and x.getKineticLaw().isSetMath()):
            yield f"no kinetic law for the reaction {x.getId()}"
    for x in model.getListOfEvents():
        yield from [f"a delay in the event {x.getId()}"] * x.isSetDelay()
        yield from [f"a priority in the event {x.getId()}"] * x.isSetPriority()
        if not (x.isSetTrigger() and x.getTrigger().isSetMath()):
            yield f"no trigger for the event {x.getId()}"


class _Translation:
    """One document. `_meanings` holds the formula that each id stands for."""

    def __init__(self, libsbml: Any, document: Any) -> None:
        for what in _unsupported(document):
            _refuse(what)
        self._libsbml, self._model = libsbml, (model := document.getModel())
        self._rules = {x.getVariable(): x.getMath() for x in model.getListOfRules()}
        self._meanings, self._start, self._params = (
            dict[str, str](),
            dict[str, float](),
            dict[str, float](),
        )
        self._scales: dict[str, float] = {}  # the amount of a species for each unit of its symbol
        self._taken = {x.getId() for x in model.getListOfAllElements()}
        for x in model.getListOfCompartments():
            self._meanings[x.getId()] = repr(x.getSize() if x.isSetSize() else math.nan)
        for x in model.getListOfParameters():
            if x.getId() not in self._rules:
                self._meanings[x.getId()] = self._parameter(x.getId(), x)
        for x in model.getListOfSpecies():
            self._add_species(x)
        self._settings = self._switched_parameters()

    def _name(self, wanted: str) -> str:
        """An id that a formula cannot read, or that means something there, is changed."""
        is_fit = re.fullmatch(NAME, wanted) and wanted not in ("t", SIZE, *FUNCTIONS)
        name = wanted if is_fit else "v" * wanted.startswith("_") + wanted + "_"
        while not is_fit and name in self._taken:
            name += "_"
        return name

    def _fresh(self, wanted: str) -> str:
        while wanted in self._taken:
            wanted += "_"
        self._taken.add(wanted)
        return self._name(wanted)

    def _parameter(self, wanted: str, given: Any) -> str:
        if not given.isSetValue():
            raise ValueError(f"the parameter {given.getId()} has no value.")
        self._params[name := self._name(wanted)] = given.getValue()
        return name

    def _add_species(self, given: Any) -> None:
        name, compartment = (
            self._name(given.getId()),
            self._model.getCompartment(given.getCompartment()),
        )
        if compartment is None or compartment.getId() in self._rules:
            _refuse(f"no compartment of a constant size for {given.getId()}")
        is_amount = (
            given.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
        )
        size = compartment.getSize() if compartment.isSetSize() else math.nan
        self._scales[given.getId()] = scale = 1.0 if is_amount else size
        amount = given.getInitialAmount() if given.isSetInitialAmount() else math.nan
        amount = (
            given.getInitialConcentration() * size if given.isSetInitialConcentration() else amount
        )
        amount = 0.0 if given.getId() in self._rules else amount
        if math.isnan(amount * scale):
            raise ValueError(
                f"{given.getId()} needs an initial amount, and its compartment a size."
            )
        if abs(amount - round(amount)) > 1e-6 * amount:
            warnings.warn(
                f"{given.getId()} starts with {amount:g} individuals, and is rounded at random. If "
                "the file counts moles, scale its amounts and its rates to molecules.",
                stacklevel=4,
            )
        self._start[name] = amount
        self._meanings[given.getId()] = name if scale == 1 else f"({name} / {scale!r})"

    def _switched_parameters(self) -> dict[str, tuple[str, list[str]]]:
        """A parameter that events set gets a species, which numbers the value that it has now."""
        found: dict[str, tuple[str, list[str]]] = {}
        for change in (
            x for event in self._model.getListOfEvents() for x in event.getListOfEventAssignments()
        ):
            if (name := change.getVariable()) in self._scales:
                continue
            if self._model.getParameter(name) is None:
                _refuse(f"an event that changes {name}, and not a species or a parameter")
            if name not in found:
                found[name] = self._fresh(f"{name}_setting"), []
            found[name][1].append(self._formula(change.getMath()))
        changing = {"t", *self._start, *map(self._name, found)}
        for name, (switch, values) in found.items():
            if any(token.text in changing for value in values for token in tokenize(value)):
                _refuse(f"an event that gives the parameter {name} a value that is not constant")
            self._start[switch] = 0
            for number, value in enumerate(values, 1):
                self._meanings[name] = (
                    f"where({switch} == {number}, {value}, {self._meanings[name]})"
                )
        return found

    def problem(self) -> Problem:
        lines = list(map(self._reaction, self._model.getListOfReactions()))
        events = [*self._events(), *self._ruled_species()]
        lines = lines or [f"-> {name} : 0" for name in list(self._start)[:1]]
        model = Reactions("\n".join(lines), self._params, species=list(self._start))
        return Problem(model, self._start, network=Network.single(), events=events)

    def _reaction(self, reaction: Any) -> str:
        law, name = reaction.getKineticLaw(), reaction.getId()
        given = [*law.getListOfParameters(), *law.getListOfLocalParameters()]
        local = {x.getId(): x for x in given}
        rate = self._formula(
            law.getMath(),
            {k: self._parameter(self._fresh(f"{name}_{k}"), x) for k, x in local.items()},
        )
        sides = reaction.getListOfReactants(), reaction.getListOfProducts()
        left, right = map(self._side, sides)
        # The law of a reversible reaction is the net rate, and the noise needs both ways.
        made, taken = ({self._name(x.getSpecies()) for x in side} for side in sides[::-1])
        words = _words(rate)
        if reaction.getReversible() and "-" in words and (words & (made - taken) or not left):
            raise ValueError(
                f"the reversible reaction {name} seems to have a net rate. Write one reaction for "
                'each way, or mark it reversible="false".'
            )
        return f"{name}: {left} -> {right} : {rate}"

    def _side(self, references: Any) -> str:
        terms = []
        for x in references:
            count = (
                x.getStoichiometry() if x.isSetStoichiometry() or x.getLevel() == 2 else math.nan
            )
            is_set = x.isSetStoichiometryMath() or (x.isSetId() and x.getId() in self._rules)
            if is_set or not (count >= 0 and count == round(count)):
                _refuse(f"a stoichiometry of {x.getSpecies()} that is no fixed whole number")
            if (species := self._model.getSpecies(x.getSpecies())) is None:
                raise ValueError(f"a reaction names the species {x.getSpecies()}, which it lacks.")
            if count and not (species.getBoundaryCondition() or species.getConstant()):
                terms.append(f"{count:.0f} {self._name(x.getSpecies())}".removeprefix("1 "))
        return " + ".join(terms)

    def _events(self) -> Iterator[Event]:
        """Those with one trigger become one, which reads all values before it sets any."""
        groups: dict[float | str, list[Any]] = {}
        for event in self._model.getListOfEvents():
            if (trigger := self._trigger(event)) is not None:
                groups.setdefault(trigger, []).append(event)
        merged = {}
        for trigger, group in groups.items():
            merged[trigger] = dict(pairs := [x for event in group for x in self._changes(event)])
            is_usual = all(
                x.getUseValuesFromTriggerTime() and x.getTrigger().getPersistent() for x in group
            )
            if len(pairs) > len(merged[trigger]) or (len(group) > 1 and not is_usual):
                _refuse(f"events at one moment whose order matters, such as {group[0].getId()}")
        watched = [x for x in merged if isinstance(x, str)]
        for first, second in itertools.permutations(watched, 2):
            if clash := merged[first].keys() & _words(second, *merged[second].values()):
                warnings.warn(
                    f"one event changes {min(clash)}, and another reads it. If both triggers turn "
                    "true at once, the later event in the file sees what the earlier one did.",
                    stacklevel=4,
                )
        for trigger, changes in merged.items():
            yield (
                Event(changes, when=trigger)
                if isinstance(trigger, str)
                else Event(changes, at=trigger)
            )

    def _changes(self, event: Any) -> Iterator[tuple[str, str]]:
        for change in event.getListOfEventAssignments():
            name, value = change.getVariable(), self._formula(change.getMath())
            if name in self._settings:
                switch, values = self._settings[name]
                yield switch, str(values.index(value) + 1)
            else:
                yield self._name(name), f"{self._scales[name]!r} * {value}"

    def _trigger(self, event: Any) -> float | str | None:
        """A time or a condition; or None if it holds from the start on, and so never fires."""
        when = self._formula(event.getTrigger().getMath())
        may_start = event.getLevel() > 2 and not event.getTrigger().getInitialValue()
        is_spent = self._value(when) and not may_start
        if (time := self._first_time(when)) is not None:
            return None if is_spent else max(time, 0.0)
        if is_spent:
            _refuse(
                f"the event {event.getId()}, whose trigger holds at the start but must not fire"
            )
        return f"{when} != 0"

    def _first_time(self, when: str) -> float | None:
        """Of a condition such as t >= 25."""
        found = re.fullmatch(r"\(t (?:>=?|==) (.*)\)|\((.*) (?:<=?|==) t\)", when)
        names = {token.text for token in tokenize(found[1] or found[2])} if found else {"t"}
        return (
            None if not found or names & {"t", *self._start} else self._value(found[1] or found[2])
        )

    def _value(self, formula: str, start: Mapping[str, float] | None = None) -> float:
        """At the start."""
        values = self._params | self._start | {"t": 0.0} | dict(start or {})
        used = {token.text for token in tokenize(formula)} & values.keys()
        return number_in("a formula", "".join(f"{k} = {values[k]!r}; " for k in used) + formula)

    def _ruled_species(self) -> Iterator[Event]:
        """Such a species follows its rule through an event, so it must be a whole number."""
        for name in (name for name in self._rules if name in self._scales):
            ours, value = (
                self._name(name),
                f"{self._scales[name]!r} * {self._formula(self._rules[name])}",
            )
            random = np.random.default_rng(0)
            others = (
                {k: float(random.integers(100, 10**4)) for k in self._start} for _ in range(8)
            )
            values = [
                self._value(value, x) for x in ({}, *(x | {"t": random.random()} for x in others))
            ]
            if values[0] >= 0 and all(abs(x - round(x)) < 1e-6 for x in values):
                self._start[ours] = round(values[0])
                yield Event({ours: value}, when=f"abs({ours} - {value}) > 0.5")
                continue
            del self._start[ours]
            warnings.warn(
                f"the rule for {name} gives no whole number. The rates use it, but results hold "
                "only the other species, from which you can work it out.",
                stacklevel=4,
            )

    def _formula(self, node: Any, bound: Mapping[str, str] | None = None, depth: int = 0) -> str:
        """In brackets. `bound` has those of local parameters, or of a function's arguments."""
        libsbml, bound = self._libsbml, bound or {}
        if node is None or depth > 100:
            raise ValueError("a formula is missing, or is defined by itself.")
        kind, name = node.getType(), node.getName() or node.getOperatorName()
        if node.isNumber() or (name in _CONSTANTS and node.isConstant()):
            return f"({float(node.getValue() if node.isNumber() else _CONSTANTS[name])!r})"
        if kind in (libsbml.AST_NAME_TIME, libsbml.AST_NAME_AVOGADRO):
            return "t" if kind == libsbml.AST_NAME_TIME else repr(_AVOGADRO)
        if kind == libsbml.AST_NAME:
            if name in self._rules and name not in bound:
                return self._formula(self._rules[name], None, depth + 1)
            if (meaning := {**self._meanings, **bound}.get(name, "nan")) == "nan":
                _refuse(
                    f"a formula that reads {name}, and that has no value or is a reaction's rate"
                )
            return meaning
        parts = [
            self._formula(node.getChild(k), bound, depth + 1) for k in range(node.getNumChildren())
        ]
        if kind == libsbml.AST_FUNCTION and (function := self._model.getFunctionDefinition(name)):
            names = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
            return self._formula(
                function.getBody(), dict(zip(names, parts, strict=True)), depth + 1
            )
        return _operation("delay" if kind == libsbml.AST_FUNCTION_DELAY else name, parts)


def _operation(name: str, parts: list[str]) -> str:
    if name == "piecewise":
        rest = (
            _operation(name, parts[2:]) if len(parts) > 3 else parts[2] if parts[2:] else "(0 / 0)"
        )
        return f"where({parts[1]}, {parts[0]}, {rest})" if parts[1:] else parts[0]
    if name == "minus" and len(parts) == 1:
        return f"(-{parts[0]})"
    if name in ("plus", "times") and len(parts) == 2 and _is_chain(parts[0], _JOINED[name]):
        parts = [parts[0][1:-1], parts[1]]  # or a long sum would be nested too deeply
    if name in _JOINED and parts:
        return f"({f' {_JOINED[name]} '.join(parts)})"
    if name in _WRITTEN and len(parts) == 1 + ("{1}" in _WRITTEN[name]):
        return _WRITTEN[name].format(*parts)
    if name in FUNCTIONS and len(parts) == FUNCTIONS[name][1]:
        return f"{name}({', '.join(parts)})"
    return _refuse(f"the function {name} with {len(parts)} argument{'s' * (len(parts) != 1)}")


def _is_chain(formula: str, sign: str) -> bool:
    """Whether it is a bracket that holds, outside any inner one, no other operator."""
    depth, signs = 0, set()
    for token in tokenize(formula):
        depth += (token.text == "(") - (token.text == ")")
        signs |= {token.text} if depth == 1 and token.kind == "symbol" else set()
    return formula[0] == "(" and signs - {"(", ")"} == {sign}
