"""Imports point one way: each part of the package imports only from those before it."""

import ast
from graphlib import TopologicalSorter

from commands import ROOT

PACKAGE = ROOT / "cbbgpu"


def parts_imported_by(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level and file.parents[node.level - 1] == PACKAGE:
            yield from [node.module.partition(".")[0]] if node.module else [name.name for name in node.names]


def imports():
    graph = {}
    for file in PACKAGE.rglob("*.py"):
        graph.setdefault(file.relative_to(PACKAGE).parts[0].removesuffix(".py"), set()).update(parts_imported_by(file))
    return graph


def test_there_is_no_circle():
    order = list(TopologicalSorter(imports()).static_order())
    assert (
        order.index("_backends")
        < order.index("_kernels")
        < order.index("_vectors")
        < order.index("_workspaces")
        < order.index("_minimize")
    )


def test_nor_is_there_one_among_the_modules():
    def imported_by(file):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                folder = file.parents[node.level - 1]
                names = [node.module] if node.module else [name.name for name in node.names]
                yield from (folder.joinpath(*name.split(".")).with_suffix(".py") for name in names)

    graph = {file: set(imported_by(file)) for file in PACKAGE.rglob("*.py")}
    order = list(TopologicalSorter(graph).static_order())
    assert order.index(PACKAGE / "_watch" / "plots.py") < order.index(PACKAGE / "_watch" / "history.py")


def test_the_solver_sees_no_vector():
    assert not imports()["_solver"] & {"_backends", "_kernels", "_vectors", "_workspaces", "_ranks"}
