"""Imports go down only."""

import ast
import re

from tests.support.servers import ROOT

# Every layer may also import `system` and `text`.
BELOW = {
    "cli": {"daemon", "folder", "server", "search", "engine", "stores"},
    "daemon": {"mount", "folder", "search", "engine", "stores"},
    "mount": {"engine", "stores"},
    "folder": {"engine", "stores"},
    "server": {"engine", "search", "stores"},
    "search": {"stores"},
    "engine": {"stores"},
    "stores": set(),
    "text": set(),
    "system": set(),
}
LIBRARIES = {
    "pyfuse3": {"mount"},
    "httpx": {"stores"},
    "httptools": {"server", "stores"},
    "click": {"cli"},
}
# What the engine may know of stores: the interface, and nothing of any one of them.
INTERFACE = {
    "base",
    "census",
    "disk",
    "errors",
    "guard",
    "interface",
    "merge",
    "ops",
    "past",
    "paths",
    "patience",
    "progress",
    "proposals",
    "sidecar",
    "tasks",
}


# Inside the engine, from the top down. The modules of one row may import each other.
ENGINE = [
    {"overwriting", "resolving", "restoring", "undoing"},
    {"rewriting"},
    {"opening"},
    {"brain", "with_history"},
    {"sending", "ledger", "rollbacks"},
    {"restating"},
    {"journal"},
    {"history"},
    {"replica"},
    {"data", "__init__"},
]


def imports(layer):
    for file in (ROOT / "brainfs" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from ((file, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, file
                yield from ((file, [*node.module.split("."), alias.name]) for alias in node.names)


def test_imports_go_down_only():
    assert {path.parent.name for path in ROOT.glob("brainfs/*/__init__.py")} == set(BELOW)
    for layer, below in BELOW.items():
        for file, name in imports(layer):
            assert layer in LIBRARIES.get(name[0], {layer}), (file, name)
            if name[0] == "brainfs" and name[1] != "__version__":
                assert name[1] in below | {layer, "system", "text"}, (file, name)
            if layer in ("engine", "mount") and name[:2] == ["brainfs", "stores"]:
                assert name[2] in INTERFACE, (file, name)


def test_imports_go_down_only_inside_the_engine():
    row = {part: number for number, parts in enumerate(ENGINE) for part in parts}
    for file, name in imports("engine"):
        if name[:2] == ["brainfs", "engine"]:
            part = file.relative_to(ROOT / "brainfs" / "engine").parts[0].removesuffix(".py")
            assert row[name[2]] >= row[part], (file, name)


def test_the_front_ends_use_the_engine_only_through_its_face():
    for file, name in (*imports("mount"), *imports("folder")):
        assert name[:2] != ["brainfs", "engine"] or name[2] in ("brain", "ledger", "data"), file
    for file in (*ROOT.glob("brainfs/mount/**/*.py"), *ROOT.glob("brainfs/folder/*.py")):
        assert not re.search(r"\b_?(brain|ledger)\._", file.read_text()), file


def test_only_the_kernels_side_of_the_mount_needs_pyfuse3():
    for file, name in imports("mount"):
        assert name[0] != "pyfuse3" or file.parent.name == "fuse", file
