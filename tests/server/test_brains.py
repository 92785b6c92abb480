"""Deleting a brain, listing a large one, and watching one without inotify."""

import json

import pytest

from tests.server.test_extensions import asking, changes, frames
from tests.server.test_serve import problem_of
from tests.support.mounts import tree
from tests.support.own_server import TunedServer
from tests.support.servers import OwnServer

CONFIRM = {"x-confirm-delete": "yes"}


def delete(brain, headers=None):
    return brain.http.delete(f"{brain.url}/v1/brains/{brain.name}", headers=headers)


def test_a_brain_is_deleted_only_when_confirmed_and_stays_on_the_disk(tmp_path):
    (tmp_path / "token").write_text("reader")
    with TunedServer(tmp_path, "--read-token-file", tmp_path / "token", token="t") as server:
        (brain := server.new_brain("b")).put("d/f", b"1")
        assert problem_of(delete(brain)) == (428, "confirmation_required")
        assert delete(brain, CONFIRM | {"authorization": "Bearer reader"}).status_code == 403
        assert brain.files() == {"d/f": b"1"}
        with frames(brain) as stream:
            next(stream)
            assert delete(brain, CONFIRM).status_code == 204
            assert not list(stream)
        assert delete(brain, CONFIRM).status_code == 404
        assert server.new_brain("b").files() == {}
    (kept,) = (tmp_path / ".brainfs-deleted").iterdir()
    assert tree(kept) == {"b/d/f": b"1"}


def test_a_brain_in_garage_is_not_deleted(tmp_path, k2v_standin):
    with OwnServer(tmp_path, cluster=k2v_standin) as server:
        (brain := server.new_brain()).put("f", b"1")
        assert (delete(brain, CONFIRM).status_code, brain.files()) == (405, {"f": b"1"})


def test_pages_are_full_though_names_are_left_out(own_server):
    brain = asking(own_server.new_brain())
    for path in (
        f"{folder}/{name}" for folder in "abc" for name in ("_i", "m.md", "n", ".git/x.md")
    ):
        brain.put(path, b"")
    query = {"recursive": "true", "glob": "*.md", "limit": 2}
    first = brain.http.get("/documents", params=query).json()
    second = brain.http.get("/documents", params=query | {"after": first["next"]}).json()
    paths = [[item["path"] for item in page["items"]] for page in (first, second)]
    assert (paths, second["next"]) == ([["a/m.md", "b/m.md"], ["c/m.md"]], None)


@pytest.mark.parametrize(("what", "most"), [("watches", 1), ("instances", 0)])
def test_without_inotify_it_says_so_once_and_still_finds_changes(tmp_path, what, most):
    class Short(TunedServer):
        def command(self):  # The limit is that of a user namespace of its own.
            script = f'echo {most} > /proc/sys/user/max_inotify_{what}; exec "$@"'
            return ["unshare", "--map-root-user", "sh", "-ec", script, "sh", *super().command()]

    with Short(tmp_path) as server:
        brain = asking(server.new_brain("b"))
        for path in ("d/f", "e/f"):
            brain.put(path, b"")
        with frames(brain) as stream:
            next(stream)
            (tmp_path / "brains/b/e/new").touch()
            assert json.loads(next(changes(stream))["data"])["path"] == "e/new"
        assert server.log().count(f"raise fs.inotify.max_user_{what}") == 1
