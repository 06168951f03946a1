"""Imports point one way, with no cycle."""

import ast
import graphlib
from pathlib import Path

import largepen

SOURCE = Path(largepen.__file__).parent
LAYERS = [
    {"cli"},
    {"interfaces", "gallery"},
    {"parametric"},
    {"driver"},
    {"methods"},
    {"trust_region", "sif", "nl"},
    {"elements"},
    {"problem"},
    {"linalg"},
]


def module_name(path):
    return ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__")


def imports():
    files = {module_name(path): path for path in SOURCE.rglob("*.py")}
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("largepen."):
                home = node.module.removeprefix("largepen.")
                for alias in node.names:
                    inner = f"{home}.{alias.name}"
                    graph[name].add(inner if inner in files else home)
    assert set().union(*graph.values()) <= files.keys(), "an import goes through an old name"
    return graph


def test_no_module_imports_itself_in_a_cycle():
    assert list(graphlib.TopologicalSorter(imports()).static_order())


def test_no_layer_imports_a_higher_one():
    height = {name: -depth for depth, layer in enumerate(LAYERS) for name in layer}
    for module, imported in imports().items():
        for other in imported:
            own, theirs = (height.get(name.partition(".")[0]) for name in (module, other))
            assert own is None or theirs is None or theirs <= own, f"{module} imports {other}"
