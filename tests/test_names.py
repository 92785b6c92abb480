"""The source stays easy to enter: each part says what it is for, under a name of its own."""

import ast
import collections

import pytest

from tests.support.servers import ROOT

MOST_ARGUMENTS = 6


@pytest.fixture(scope="module")
def modules():
    files = sorted(ROOT.glob("brainfs/**/*.py"))
    return {str(file.relative_to(ROOT)): ast.parse(file.read_text()) for file in files}


@pytest.fixture(scope="module")
def classes(modules):
    nodes = ((file, node) for file, module in modules.items() for node in module.body)
    return [(file, node) for file, node in nodes if isinstance(node, ast.ClassDef)]


def test_each_module_and_public_class_says_what_it_is_for(modules, classes):
    public = [(f"{file}: {node.name}", node) for file, node in classes if node.name[0] != "_"]
    assert [name for name, node in (*modules.items(), *public) if not ast.get_docstring(node)] == []


def test_no_class_name_is_used_twice(classes):
    files = collections.defaultdict(list)
    for file, node in classes:
        files[node.name.lstrip("_")].append(file)
    assert {name: places for name, places in files.items() if len(places) > 1} == {}


def test_constructors_take_few_arguments(classes):
    counts = {
        f"{file}: {node.name}": len(method.args.args[1:] + method.args.kwonlyargs)
        for file, node in classes
        for method in node.body
        if isinstance(method, ast.FunctionDef) and method.name == "__init__"
    }
    assert {name: count for name, count in counts.items() if count > MOST_ARGUMENTS} == {}
