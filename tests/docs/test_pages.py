"""The commands of the tutorial and the how-to pages do what the pages show."""

import contextlib
import re

import pytest

from tests.support.backends import GitBrain
from tests.support.folders import files_in
from tests.support.manual import Reader, matches
from tests.support.servers import ROOT, OwnServer, free_port, wait_for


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


def test_a_remembered_mount_and_the_example_of_the_readme(tmp_path):
    with Reader(tmp_path) as ann:
        ann.follow("how-to/run-at-boot.md", "Remember a mount or a folder")
        plan = ann.home / ".jeffs-brain/brains/notes/plan.md"
        (tmp_path / "new").write_text(before := "# Plan\nShip on Friday.\nAsk Ann first.\n")
        (tmp_path / "new").replace(plan)
        ann.type("brainfs diff ~/brain", "…\n+Ask Ann first.\n")
        (tmp_path / "new").write_text("# Plan\nShip on Monday.\n")
        (tmp_path / "new").replace(plan)
        ann.follow("../README.md", "See what the agent changed, and undo it")
        wait_for(lambda: plan.read_text() == before)


def test_the_same_memory_on_two_machines(tmp_path):
    page, memories, readers = "how-to/two-machines.md", [], []
    url = GitBrain(tmp_path / "memory.git").url
    with contextlib.ExitStack() as stack:
        for machine, project, line in (
            ("first", "-home-ann-web", "- Run the tests with make check.\n"),
            ("second", "-home-ann-src-web", "- Deploy on Fridays.\n"),
        ):
            ann = stack.enter_context(Reader(tmp_path / machine, GIT_SSH_COMMAND="false"))
            ann.type(f"git config --global url.{url}.insteadOf git@git.example:ann/memory.git")
            memories.append(ann.home / ".claude/projects" / project / "memory")
            memories[-1].mkdir(parents=True)
            (memories[-1] / "MEMORY.md").write_text(line)
            both = ann.follow(page, f"On the {machine} machine").encode()
            readers.append(ann)
        for ann in reversed(readers):
            ann.type("brainfs sync", "…\n")
        assert [files_in(folder) for folder in memories] == [{"MEMORY.md": both}] * 2


def test_the_same_memory_through_a_server(tmp_path):
    with (
        OwnServer(tmp_path / "server", "secret") as server,
        Reader(tmp_path, places={"https://brains.example": server.url}) as ann,
    ):
        ann.type("(umask 077; echo secret > ~/.brain-token)")
        (memory := ann.home / ".claude/projects/-home-ann-web/memory").mkdir(parents=True)
        (memory / "MEMORY.md").write_text("- Deploy on Fridays.\n")
        ann.follow("how-to/two-machines.md", "With a server instead")
        assert (server.root / "brains/agents/memory/project/web/MEMORY.md").exists()


def test_no_page_gives_a_recipe_for_the_memories_of_codex():
    lines = [line for page in ROOT.glob("docs/**/*.md") for line in page.read_text().splitlines()]
    (line,) = (line for line in lines if ".codex" in line)
    assert line.startswith("Do not share")


def test_a_job_in_a_container(tmp_path):
    page = "how-to/containers.md"
    with OwnServer(tmp_path / "server", "secret") as server:
        (brain := server.new_brain("team")).put("plan.md", b"# Plan\nShip on Friday.\n")
        places = {"https://brains.example": server.url}
        with Reader(tmp_path, places=places, JB_ENDPOINT=server.url, JB_TOKEN="secret") as job:
            job.follow(page, "Fetch, work and send")
            assert brain.get("plan.md").endswith(b"Friday.\nThe nightly build passed.\n")
            server.stop()
            job.follow(page, "When a pass fails")
            assert (job.home / "memory/plan.md").read_text().endswith("is tagged.\n")


def test_a_brain_for_a_team(tmp_path):
    port = free_port()
    places = {
        "0.0.0.0:8443": f"127.0.0.1:{port}",
        "brains.example:8443": f"localhost:{port}",
        "brains.example": "localhost",
    }
    with Reader(tmp_path, places=places) as ann:
        ann.follow("how-to/team.md")
        assert (ann.home / "server/brains/team/plan.md").read_text() == "Ship on Monday.\n"


def test_reviewing_and_erasing_a_secret(tmp_path):
    with Reader(tmp_path) as ann:
        ann.follow("how-to/review.md")
        assert not (ann.home / "server/brains/team/memory/global/tests.md").exists()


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
