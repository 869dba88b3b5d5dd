"""The package's modules form no circle of imports, and its folders stay small."""

import ast
import graphlib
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
    """Imports inside functions and those for type checkers count too."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return names & MODULES.keys()


def test_the_modules_have_an_order_in_which_each_follows_its_imports():
    graph = {name: imported_by(path) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_a_folder_has_about_a_dozen_files_at_most():
    assert max(Counter(path.parent for path in MODULES.values()).values()) <= 14
