"""The commands of the tutorial and the how-to pages do what the pages show."""

import re

import pytest

from tests.support.manual import Reader, matches
from tests.support.servers import OwnServer


def test_the_tutorial(tmp_path):
    with Reader(tmp_path) as ann:
        ann.follow("start.md")
        assert (ann.home / "demo/server/brains/team/people/sam.md").exists()


@pytest.fixture
def team(tmp_path):
    """Ann has mounted a brain with one note from a server that a test can stop."""
    (tmp_path / "server").mkdir()
    with OwnServer(tmp_path / "server") as server, Reader(tmp_path, server.port) as ann:
        server.new_brain("team").put("plan.md", b"# Plan\nShip on Friday.\n")
        ann.type("brainfs mount team ~/team --url http://127.0.0.1:8080")
        yield server, ann


def test_working_offline(team):
    (server, ann), page = team, "how-to/work-offline.md"
    ann.follow(page, "Before you leave")
    server.stop()
    ann.follow(page, "While you are away")
    ann.type("brainfs unmount ~/team; brainfs mount team ~/team --url http://127.0.0.1:8080")
    server.start()
    ann.follow(page, "When you are back")


def test_recovering_unsent_changes(team):
    (server, ann), page = team, "how-to/recover.md"
    ann.type("brainfs fetch ~/team")
    server.stop()
    ann.type("echo rewritten > ~/team/plan.md")
    ann.follow(page, "The brain was deleted")
    assert (ann.home / "rescued/plan.md").read_text() == "rewritten\n"
    ann.type("brainfs unmount ~/team")
    server.start()
    ann.type("brainfs mount team ~/work --url http://127.0.0.1:8080")
    status = ann.follow(page, "An earlier mount left changes")
    ann.type(re.search("to mend it +(.*)", status)[1])
    assert (server.root / "brains/team/plan.md").read_text() == "rewritten\n"


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("a  b\n", "a b\n", True),
        ("at 2026-03-01 14:30:07\n", "at 2031-12-24 01:02:03\n", True),
        ("a…\n…\nz\n", "ab\nc\nd\nz\n", True),
        ("a…\n", "ab\nc\n", False),
        ("a\n", "a\nb\n", False),
        ("", "warning\n", False),
        ("a.c\n", "abc\n", False),
    ],
)
def test_a_page_must_show_all_that_is_printed(shown, printed, expected):
    assert matches(shown, printed) == expected
