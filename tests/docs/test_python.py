"""The code of the how-to for Python does what the page says, on a mount and in a folder."""

import json
import re

import pytest

from tests.support.manual import Reader, steps
from tests.support.servers import ROOT

PAGE = "how-to/python.md"
TEXT = (ROOT / "docs" / PAGE).read_text()
CHANGE = """python3 -c '
from anthropic.tools.memory import BetaLocalFilesystemMemoryTool as Tool
Tool("team/memory/global").call({
    "command": "insert", "path": "/memories/ann.md", "insert_line": 0, "insert_text": "# Ann"
})'"""


@pytest.fixture(params=["mount", "attach"])
def team(request, tmp_path):
    """Ann has saved each of the page's scripts under the name in its first comment."""
    with Reader(tmp_path) as ann:
        for code in re.findall(r"^```python\n(.*?)^```$", TEXT, re.M | re.S):
            (ann.home / re.search(r"^# (.*)", code)[1]).write_text(code)
        (brain := ann.home / "server/brains/team").mkdir(parents=True)
        tokens = (ROOT / "docs/reference/tokens.md").read_text()
        ann.type("umask 077; " + re.search("brainfs token add scout .*", tokens)[0])
        ann.type("brainfs serve --root server --tokens tokens.json &", "serving …\n…\n")
        ((command, shown),) = steps(PAGE, "Mount the brain")
        ann.type(command.replace("mount", request.param), shown)
        yield ann, brain / "memory/global"


def changes(ann):
    printed = ann.type("brainfs sync ~/team >/dev/null; brainfs log --json ~/team")
    return [(change["action"], change["path"]) for change in map(json.loads, printed.splitlines())]


def test_plain_files_search_and_log(team):
    ann, brain = team
    ann.follow(PAGE, "Write, append, search and look back")
    assert (brain / "journal.md").read_text() == "- Wrote down the day of the release.\n"
    ann.type("python3 scout.py ~/team")


def test_each_save_of_the_memory_tool_is_one_edit(team):
    ann, brain = team
    ann.follow(PAGE, "Claude's memory tool")
    before, note = changes(ann), "team/memory/global/memories/ann.md"
    assert {path for _, path in before} == {note}
    assert "exists" in ann.type("python3 remember.py ~/team/memory/global")
    ann.type(CHANGE, "")
    assert changes(ann) == [("edit", note), *before]
    assert (brain / "memories/ann.md").read_text() == "# Ann\nAnn likes coffee.\n"
    assert ann.type("ls -A ~/team/memory/global/memories") == "ann.md\n"
    ann.type("echo mine > ~/team/memory/global/.secure-fs-tmp-notes")
    assert changes(ann)[0] == ("create", "team/memory/global/.secure-fs-tmp-notes")
