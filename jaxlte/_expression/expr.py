"""The expression graph, into which formulas are parsed and Python functions are lowered."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple


class Like(NamedTuple):
    """The type of an array."""

    shape: tuple[int, ...]
    dtype: Any


class Options(dict[str, Any]):
    """The keyword arguments of an operation, some of which may have no hash."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self))


class Node(NamedTuple):
    """One operation, named as JAX's primitive is; or an "input", or a "number"."""

    op: str
    operands: tuple[int, ...] = ()  # earlier nodes
    function: Any = None  # computes it with JAX
    options: Options = Options()
    label: Any = None  # an input's name or position, or a number's slot
    like: Like | None = None  # of a lowered node with one result
    within: frozenset[str] = frozenset()  # the calls that it was lowered from

    def apply(self, operands: Sequence[Any]) -> Any:
        return self.function(*operands, **self.options)


# Gives a node's value from those of its operands. Each reading of a graph is one such rule.
Rule = Callable[[Node, list[Any]], Any]


class Expr(NamedTuple):
    """Nodes in the order of their evaluation, each of which stands once however often it is used.

    The numbers fill slots, so expressions that differ only in those have the same `nodes`.
    """

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]
    numbers: tuple[Any, ...]

    @property
    def inputs(self) -> frozenset[Any]:
        """The labels of those that it reads."""
        return frozenset(node.label for node in self.nodes if node.op == "input")

    def fold(
        self,
        inputs: Mapping[Any, Any] | Sequence[Any],
        rule: Rule = Node.apply,
        number: Callable[[Node, Any], Any] = lambda _, value: value,
    ) -> list[Any]:
        """The values of the outputs. `number` makes a number into what the rule works on."""
        values: list[Any] = []
        for node in self.nodes:
            if node.op == "input":
                values.append(inputs[node.label])
            elif node.op == "number":
                values.append(number(node, self.numbers[node.label]))
            else:
                values.append(rule(node, [values[k] for k in node.operands]))
        return [values[k] for k in self.outputs]

    def pruned(self, outputs: Sequence[int], also: Sequence[int] = ()) -> "Expr":
        """With these outputs, and only the nodes that they or those in `also` need."""
        needed = {*outputs, *also}
        for index in reversed(range(len(self.nodes))):
            if index in needed:
                needed.update(self.nodes[index].operands)
        kept = {old: new for new, old in enumerate(sorted(needed))}

        def renumbered(indices: Sequence[int]) -> tuple[int, ...]:
            return tuple(kept[k] for k in indices)

        nodes = (self.nodes[k]._replace(operands=renumbered(self.nodes[k].operands)) for k in kept)
        return Expr(tuple(nodes), renumbered(outputs), self.numbers)


class ExprBuilder:
    """A graph in the making, in which equal nodes get the same index."""

    def __init__(self) -> None:
        self._indices: dict[Node, int] = {}
        self._numbers: dict[int, Any] = {}

    def add(self, node: Node) -> int:
        return self._indices.setdefault(node, len(self._indices))

    def input(self, label: Hashable, like: Like | None = None) -> int:
        return self.add(Node("input", label=label, like=like))

    def number(self, value: Any, like: Like | None = None) -> int:
        index = self.add(Node("number", label=len(self._numbers), like=like))
        self._numbers[index] = value
        return index

    def value_of(self, index: int) -> Any:
        """None unless that node is a number."""
        return self._numbers.get(index)

    def finish(self, outputs: Sequence[int], also: Sequence[int] = ()) -> Expr:
        return Expr(tuple(self._indices), (), tuple(self._numbers.values())).pruned(outputs, also)
