"""The rules of docs/architecture.md that the import checker cannot hold."""

import ast
import collections
import re
from pathlib import Path

import jaxlte

PACKAGE = Path(jaxlte.__file__).parent
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
# Python's own, as on named tuples.
NOT_OURS = {"_replace", "_asdict", "_fields", "_exit"}


def room(path):
    return path.relative_to(PACKAGE).parts[0]


def nodes(kind):
    return (
        (path, n) for path, tree in TREES.items() for n in ast.walk(tree) if isinstance(n, kind)
    )


def is_private(name):
    return re.fullmatch(r"_[A-Za-z]\w*", name) and name not in NOT_OURS


def test_no_room_uses_anothers_underscore_members():
    defined = collections.defaultdict(set)
    for path, node in nodes(ast.FunctionDef):
        defined[room(path)].add(node.name)
    for path, node in nodes(ast.Name | ast.Attribute):
        if isinstance(node.ctx, ast.Store):
            defined[room(path)].add(node.id if isinstance(node, ast.Name) else node.attr)
    used = [(path, node.attr) for path, node in nodes(ast.Attribute) if is_private(node.attr)]
    assert len(used) > 100
    assert not [(path.name, name) for path, name in used if name not in defined[room(path)]]
    imported = [(p.name, a.name) for p, node in nodes(ast.ImportFrom) for a in node.names]
    assert not [pair for pair in imported if is_private(pair[1])]


def test_no_two_files_share_a_name():
    names = collections.Counter(path.name for path in TREES)
    assert [name for name, count in names.items() if count > 1] == ["__init__.py"]


def test_every_class_says_what_it_is_for():
    classes = [node for _, node in nodes(ast.ClassDef) if not is_private(node.name)]
    assert classes and not [node.name for node in classes if not ast.get_docstring(node)]


def test_few_places_ask_whether_a_number_is_traced():
    asking = {p.stem for p, n in nodes(ast.Name) if n.id == "is_traced" and room(p) != "_core"}
    # Those that settle it, and those with a second algorithm for traced numbers.
    settling = {"run", "scan", "staging", "on_numpy", "stand_ins", "tally"}
    assert asking == settling | {"kernels", "series", "correlation", "covariance", "embedding"}


def test_the_samplers_guide_lists_its_files_in_the_order_of_their_imports():
    folder = PACKAGE / "_sampler"
    listed = re.findall(r"`(\w+)\.py`", ast.get_docstring(TREES[folder / "__init__.py"]))
    assert {*listed, "__init__"} == {path.stem for path in folder.glob("*.py")}
    for path, node in nodes(ast.ImportFrom):
        if path.parent == folder and node.level == 1:
            assert listed.index(node.module) < listed.index(path.stem)
