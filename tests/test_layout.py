"""The package's folders form layers."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import jaxqp


def test_no_folder_imports_one_that_imports_it():
    root, imports = Path(jaxqp.__file__).parent, defaultdict(set)
    for file in root.rglob("*.py"):
        parts = file.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = [*parts[: -node.level], *(node.module or node.names[0].name).split(".")]
                imports[parts[0]] |= {target[0]} - {parts[0]}
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("_core") < order.index("_dense") < order.index("_driver")
