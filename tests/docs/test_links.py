"""Whatever the manual points to exists, and the index leads to every page."""

import ast
import re

import pytest

from tests.support.servers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PACKAGES = [path.parent.name for path in ROOT.glob("brainfs/*/__init__.py")]
_FENCED = re.compile(r"^```.*?^```", re.M | re.S)
_OF_THE_PROJECT = re.compile(r"(?<![\w/.~$-])((?:tests|packaging|docs|\.ci)/[\w@./-]*)(?:::(\w+))?")
_OF_THE_SOURCE = re.compile(rf"`(?:brainfs/)?((?:{'|'.join(PACKAGES)})/[\w./]*|[\w/]+/\w+\.py)`")
_OF_A_FILE = re.compile(r"`([\w.]+)` in `([\w/]+\.py)`")


def definitions(path):
    for node in ast.parse(path.read_text()).body:
        yield (name := getattr(node, "name", None))
        if isinstance(node, ast.ClassDef):
            yield from (f"{name}.{member.name}" for member in node.body if hasattr(member, "name"))


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", _FENCED.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", _FENCED.sub("", page.read_text())):
        name, _, anchor = link.partition("#")
        yield link, (page.parent / name).resolve() if name else page, anchor


def broken(page):
    text = page.read_text()
    for link, target, anchor in links(page):
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link
    for name, test in _OF_THE_PROJECT.findall(text):
        path = ROOT / name.rstrip(".")
        if not path.exists() or (test and f"def {test}(" not in path.read_text()):
            yield name
    for name in _OF_THE_SOURCE.findall(text):
        if not (name.startswith("tests/") or (ROOT / "brainfs" / name).exists()):
            yield name
    for name, file in _OF_A_FILE.findall(text):
        if (path := ROOT / "brainfs" / file).exists() and name not in definitions(path):
            yield name
    for module in re.findall(r"-m (tests[\w.]*\w)", text):
        path = ROOT / module.replace(".", "/")
        if not (path.with_suffix(".py").exists() or (path / "__main__.py").exists()):
            yield module


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_each_link_anchor_and_path_exists(page):
    assert list(broken(page)) == []


def test_what_does_not_exist_is_found(tmp_path):
    wrong = ["gone.md", "#gone", "tests/gone.py", "tests/conftest.py", "vfs/edits.py", "tests.gone"]
    (page := tmp_path / "page.md").write_text(
        "# A `b`, c\n[](#a-b-c) `stores/base.py` [](gone.md) [](#gone) tests/gone.py "
        "tests/conftest.py::gone `vfs/edits.py` python -m tests.gone"
    )
    assert list(broken(page)) == wrong


def test_a_function_that_its_file_lacks_is_found(tmp_path):
    names = "Brain", "Brain.write", "Brain.gone", "write"
    (page := tmp_path / "p.md").write_text(" ".join(f"`{n}` in `engine/brain.py`" for n in names))
    assert list(broken(page)) == ["Brain.gone", "write"]


def test_the_index_leads_to_every_page():
    index = ROOT / "docs" / "README.md"
    assert set(PAGES) - {target for _, target, _ in links(index)} == {index, ROOT / "README.md"}


def test_each_page_that_the_source_names_exists():
    for folder in ("brainfs", "packaging"):
        for file in (ROOT / folder).rglob("*"):
            if file.is_file() and file.suffix != ".pyc":
                for name in re.findall(r"\bdocs/[\w/-]+\.md", file.read_text()):
                    assert (ROOT / name).exists(), (file, name)
