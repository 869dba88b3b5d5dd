"""The modules of `weakid.problems` import each other in no circle, even for type checking."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

from weakid import problems


def test_the_modules_can_be_put_in_order():
    imports = {
        f"weakid.problems.{path.stem}": [
            node.module
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
        ]
        for path in Path(problems.__file__).parent.glob("*.py")
    }
    order = list(TopologicalSorter(imports).static_order())  # raises CycleError
    assert order.index("weakid.problems.problem") < order.index("weakid.problems.linear")
