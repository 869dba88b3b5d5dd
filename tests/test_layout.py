"""The package's modules form no circle of imports, and its folders stay small."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import weakid

ROOT = Path(weakid.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
    for path in ROOT.rglob("*.py")
    if path.name != "__init__.py"
}


def imported_by(path):
    """Imports inside functions count, and so do those for type checkers, with one exception.

    A robust test makes its tester, whose annotations name the test.
    """
    source = path.read_text("utf-8")
    if "inference" in path.relative_to(ROOT).parts:
        source = re.sub(r"if TYPE_CHECKING:\n(( {4}.*)?\n)+", "", source)
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return names & MODULES.keys()


def test_the_modules_have_an_order_in_which_each_follows_its_imports():
    graph = {name: imported_by(path) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_a_folder_has_about_a_dozen_files_at_most():
    assert max(Counter(path.parent for path in MODULES.values()).values()) <= 14
