"""Proposals, through the routes and through mounts and folders whose token is under review."""

import base64
import contextlib
import sqlite3

import pytest

from brainfs.server.review.desk import MOST_BYTES
from brainfs.server.tokens import add_token
from brainfs.stores.base import MIB
from brainfs.stores.brain import extensions as ext
from tests.support.folders import Attached
from tests.support.mounts import ForkedMount, Mount
from tests.support.own_server import TunedServer
from tests.support.servers import Brain, wait_for
from tests.support.tokens import TokenServer, write_op

REVIEW = {ext.HEADER: ext.REVIEW}
NOTE = b"one\ntwo\nthree\n"
KEY = b"password: " + b"otter" * 2 + b"42\n"


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    with TokenServer(tmp_path_factory.mktemp("review")) as server:
        yield server


@pytest.fixture
def owner(named):
    return named.new_brain()


@pytest.fixture
def scout(named, owner):
    return named.seen_by("scout", owner, review=["."])


def listed(brain, **query):
    return (
        brain.http.get("/review", params=query, headers=REVIEW).raise_for_status().json()["items"]
    )


def proposals(brain, **query):
    return {item["path"]: item for item in listed(brain, **query)}


def actions(brain):
    return {path: item["action"] for path, item in proposals(brain).items()}


def decide(brain, verb, items=None, **more):
    """The problems, by path."""
    items = proposals(brain).values() if items is None else items
    body = {"items": [{"id": item["id"], **more} for item in items]}
    reply = brain.http.post(f"/review/{verb}", json=body, headers=REVIEW).raise_for_status()
    return {item["path"]: item["problem"] for item in reply.json()["items"] if item["problem"]}


def found(brain, word):
    return [hit["path"] for hit in brain.http.post("/recall", json={"query": word}).json()["hits"]]


def change_everything(owner, scout):
    before = dict.fromkeys(("edit.md", "log", "gone.md", "d/old.md"), NOTE)
    for path, data in before.items():
        owner.put(path, data)
    scout.put("edit.md", b"otter\ntwo\nthree\n")
    scout.append("log", b"a\n")
    scout.append("log", b"b\n")
    scout.delete("gone.md")
    scout.rename("d/old.md", "e/f/new.md")
    scout.put("made.md", b"made\n")
    scout.put("undone.md", b"x")
    scout.delete("undone.md")
    after = {"edit.md": b"otter\ntwo\nthree\n", "log": NOTE + b"a\nb\n", "e/f/new.md": NOTE}
    return before, after | {"made.md": b"made\n"}


def test_only_its_author_sees_a_proposal_until_it_is_approved(named, owner, scout):
    before, after = change_everything(owner, scout)
    other = named.seen_by("other", owner)
    assert (scout.files(), other.files(), owner.files()) == (after, before, before)
    assert (found(scout, "otter"), found(other, "otter")) == (["edit.md"], [])
    listed = scout.http.get("/documents", params={"dir": "e"}).json()["items"]
    assert [(item["path"], item["is_dir"]) for item in listed] == [("e/f", True)]
    history = owner.http.get("/history", headers={ext.HEADER: ext.HISTORY})
    assert "scout" not in history.raise_for_status().text
    expected = {"edit.md": "edit", "log": "append", "gone.md": "delete", "made.md": "create"}
    assert actions(owner) == actions(scout) == expected | {"e/f/new.md": "rename"}
    assert actions(other) == {}
    for token in (scout, other):
        refused = token.http.post("/review/approve", json={"items": []}, headers=REVIEW)
        assert refused.status_code == 403 and "--admin" in refused.text
    assert decide(named.seen_by("boss", owner, admin=True), "approve") == {}
    assert scout.files() == other.files() == after and actions(owner) == {}
    items = owner.http.get("/history", headers={ext.HEADER: ext.HISTORY}).json()["items"]
    assert (items[-1]["author"], items[-1]["reason"]) == ("scout", "approved by boss")


def test_a_rejected_proposal_can_still_be_read(owner, scout):
    before, _ = change_everything(owner, scout)
    waiting = proposals(owner)
    assert decide(owner, "reject") == {}
    assert scout.files() == owner.files() == before and found(scout, "otter") == []
    rejected = proposals(owner, rejected="true")
    assert {p: one["id"] for p, one in rejected.items()} == {p: o["id"] for p, o in waiting.items()}
    reply = owner.http.post(
        "/review/read", json={"ids": [waiting["made.md"]["id"]]}, headers=REVIEW
    )
    assert [(i["old"], base64.b64decode(i["new"])) for i in reply.json()["items"]] == [
        (None, b"made\n")
    ]


def test_an_approval_is_merged_with_what_was_written_since(owner, scout):
    change_everything(owner, scout)
    for path in ("edit.md", "log", "gone.md", "d/old.md"):
        owner.append(path, b"later\n")
    owner.put("made.md", b"rival\n")
    assert decide(owner, "approve").keys() == actions(owner).keys() == {"gone.md", "made.md"}
    assert owner.files() == {
        "edit.md": b"otter\ntwo\nthree\nlater\n",
        "log": NOTE + b"later\na\nb\n",
        "gone.md": NOTE + b"later\n",
        "e/f/new.md": NOTE + b"later\n",
        "made.md": b"rival\n",
    }


def test_an_edit_follows_a_note_that_was_renamed(owner, scout):
    owner.put("a.md", NOTE)
    scout.put("a.md", b"0\n" + NOTE)
    owner.rename("a.md", "b.md")
    owner.append("b.md", b"later\n")
    owner.rename("b.md", "c.md")
    assert decide(owner, "approve") == {}
    assert owner.files() == scout.files() == {"c.md": b"0\n" + NOTE + b"later\n"}


@pytest.mark.parametrize("changed", [None, "ann.md", "bob.md"])
def test_a_move_onto_another_file_lands_whole_and_takes_none_of_its_edits(owner, scout, changed):
    files = {"ann.md": b"Ann\n\nphone: none\n", "bob.md": b"Bob\n\nphone: none\n"}
    for path, data in files.items():
        owner.put(path, data)
    scout.rename("bob.md", "ann.md")
    assert actions(owner) == {"ann.md": "rename"}
    if changed:
        files[changed] = files[changed].replace(b"none", b"555")
        owner.put(changed, files[changed])
    assert bool(decide(owner, "approve")) == bool(changed)
    assert owner.files() == (files if changed else {"ann.md": files["bob.md"]})


def test_a_credential_in_a_name_or_a_reason_waits_too(named, owner):
    agent = named.seen_by("careful", owner, review_secrets=True)
    name = "AKIA" + "QWERTYUIOPASDFGH"
    agent.put(f"{name}.md", NOTE)
    body = {"ops": [write_op("n.md")], "reason": KEY.decode()}
    agent.http.post("/documents/batch-ops", json=body).raise_for_status()
    assert owner.files() == {} and proposals(owner)[f"{name}.md"]["secrets"]
    assert decide(owner, "approve") == {}
    assert "otter" not in owner.http.get("/history", headers={ext.HEADER: ext.HISTORY}).text


def test_an_approval_covers_only_what_the_reviewer_saw_or_wrote(owner, scout):
    scout.put("n.md", b"true\n")
    seen = proposals(owner).values()
    scout.append("n.md", b"false\n")
    assert "has been changed" in decide(owner, "approve", seen)[""] and owner.files() == {}
    assert decide(owner, "approve", content=base64.b64encode(b"mended\n").decode()) == {}
    assert scout.files() == owner.files() == {"n.md": b"mended\n"}


def test_only_the_named_paths_and_credentials_wait(named, owner):
    agent = named.seen_by("partly", owner, review=["held"], review_secrets=True)
    owner.put("free/moved.md", NOTE)
    agent.put("free/a.md", NOTE)
    agent.put("heldover.md", NOTE)
    agent.append("free/a.md", KEY[:12])
    agent.append("free/a.md", KEY[12:])
    agent.rename("free/moved.md", "held/moved.md")
    ops = [write_op("held/b.md"), write_op("free/b.md")]
    headers = {ext.HEADER: ext.KEYS, "Idempotency-Key": "k"}
    ops += [write_op("held/log", kind="append"), write_op("free/log", kind="append")]
    for _ in range(2):
        agent.http.post(
            "/documents/batch-ops", json={"ops": ops}, headers=headers
        ).raise_for_status()
    assert (agent.get("held/log"), owner.get("free/log")) == (b"x", b"x")
    assert owner.paths() == ["free/a.md", "free/b.md", "free/log", "free/moved.md", "heldover.md"]
    assert owner.get("free/a.md") == NOTE + KEY[:12]
    marked = {path: bool(item["secrets"]) for path, item in proposals(owner).items()}
    assert marked == {
        "free/a.md": True,
        "held/moved.md": False,
        "held/b.md": False,
        "held/log": False,
    }


def test_what_a_token_under_review_is_refused(named, owner, scout):
    scout.put("file", b"x")
    scout.put("folder/a", b"x")

    def status(brain, path):
        headers = {"content-type": "application/octet-stream"}
        return brain.http.put(
            "/documents", params={"path": path}, content=b"x", headers=headers
        ).status_code

    assert (status(scout, "file/a"), status(scout, "folder")) == (409, 409)
    narrow, free = (
        named.seen_by(f"for-{owner.name}", owner, [owner.name]),
        named.seen_by("other", owner),
    )
    for path in (".git/hooks/pre-commit", "d/.GIT/config", "d/.git"):
        assert (status(scout, path), status(narrow, path)) == (403, 403)
    assert (status(free, ".git/config"), status(narrow, ".gitignore")) == (204, 204)
    url = f"{named.url}/v1/brains/{owner.name}"
    assert scout.http.delete(url, headers={"X-Confirm-Delete": "yes"}).status_code == 403
    erased = free.http.post("/history/forget", json={"path": ""}, headers={ext.HEADER: ext.HISTORY})
    assert erased.status_code == 403 and "--admin" in erased.text


def test_what_waits_is_bounded(owner, scout):
    for _ in range(MOST_BYTES // (2 * MIB)):
        scout.append("big", bytes(2 * MIB))
    refused = scout.http.post("/documents/batch-ops", json={"ops": [write_op("more")]})
    assert refused.status_code == 403 and "32 MiB waiting for review" in refused.text
    scout.delete("big")
    scout.put("more", b"x")
    assert actions(owner) == {"more": "create"}


def test_many_are_approved_in_few_commits_and_one_that_clashes_holds_up_no_other(
    named, owner, scout
):
    notes = {f"{number:02}.md": b"%d\n" % number for number in range(60)}
    ops = [write_op(path, data) for path, data in notes.items()]
    scout.http.post("/documents/batch-ops", json={"reason": "", "ops": ops}).raise_for_status()
    named.seen_by("scribe", owner, review=["."]).put("00.md", b"a rival\n")
    owner.put("27.md", b"mine\n")
    assert decide(owner, "approve", listed(owner)).keys() == {"00.md", "27.md"}
    assert owner.files() == notes | {"27.md": b"mine\n"}
    assert sorted(one["author"] for one in listed(owner)) == ["scout", "scribe"]
    keys = named.root / ".brainfs-keys" / owner.name / "keys.sqlite"
    with contextlib.closing(sqlite3.connect(keys)) as db:
        landed, commits = db.execute(
            "SELECT count(), count(DISTINCT time) FROM receipts"
        ).fetchone()
    assert landed == 59 and commits < 10


def test_proposals_survive_a_kill_and_an_approval_lands_once(tmp_path):
    with TokenServer(tmp_path) as server:
        owner = server.new_brain()
        scout = server.seen_by("scout", owner, review=["."])
        _, after = change_everything(owner, scout)
        waiting = proposals(owner)
        server.stop()
        # With these files put back, the server has stopped between an approval's two commits.
        kept = {file: file.read_bytes() for file in tmp_path.glob(".brainfs-review/*/*/waiting/*")}
        server.start()
        assert proposals(owner) == waiting and scout.files() == after
        assert decide(owner, "approve") == {}
        server.stop()
        for file, data in kept.items():
            file.write_bytes(data)
        server.start()
        assert "cut short" in decide(owner, "reject", [waiting["edit.md"]])["edit.md"]
        scout.append("log", b"c\n")
        assert decide(owner, "approve") == {}
        assert owner.files() == after | {"log": after["log"] + b"c\n"}


@pytest.mark.parametrize("place", ["Garage", "disk"])
def test_two_servers_share_the_proposals(cluster, tmp_path, place):
    tokens = tmp_path / "tokens.json"
    secret = add_token(tokens, "scout", None, None, ["."])
    (tmp_path / "1").mkdir(), (tmp_path / "2").mkdir()
    cluster, root = (cluster, ()) if place == "Garage" else (None, ("--root", tmp_path / "1"))
    options = "--tokens", tokens, *root
    one, two = (TunedServer(tmp_path / n, *options, token="t", cluster=cluster) for n in "12")
    with one, two:
        owner = one.new_brain()
        scout = Brain(two.url, owner.name, secret)
        before, after = change_everything(owner, scout)
        assert (owner.files(), scout.files()) == (before, after)
        wait_for(lambda: len(proposals(owner)) == 5)
        assert decide(owner, "approve") == {} and owner.files() == after
        wait_for(lambda: proposals(scout) == {})
        assert scout.files() == after


def shown(place):
    with contextlib.suppress(FileNotFoundError):  # It is changing.
        files = (file for file in place.path.rglob("*") if ".brainfs" not in file.parts)
        return {str(f.relative_to(place.path)): f.read_bytes() for f in files if f.is_file()}


SCRIPT = """sed -i s/one/first/ a.md b.md; echo more >>log; mv c.md moved.md; rm d.md
mkdir -p new empty; head -c 3000000 /dev/zero >new/large; ln -s a.md link; chmod +x e.md"""


@pytest.mark.parametrize("verb", ["approve", "reject"])
@pytest.mark.parametrize("kind", ["mount", "folder", "released mount", "folder that is away"])
def test_a_client_under_review_just_works(named, owner, scout, mount_of, request, kind, verb):
    before = dict.fromkeys(("a.md", "b.md", "c.md", "d.md", "e.md", "log"), NOTE)
    for path, data in before.items():
        owner.put(path, data)
    backend = named.backend(scout)
    if kind == "released mount":
        backend.env.update(request.getfixturevalue("release_cfe0663"))
    place = mount_of(backend, kind={"m": ForkedMount, "f": Attached, "r": Mount}[kind[0]])
    place.sh(f"cat * >/dev/null; {SCRIPT}; sync .")
    wait_for(lambda: len(actions(owner)) == 7)
    place.run("sync").check_returncode()
    written = shown(place)
    assert owner.files() == before and written["new/large"] == bytes(3_000_000)
    hidden = owner.http.get("/documents", params={"glob": ".brain-tmp-*"})
    assert hidden.json()["items"] == []
    if kind.endswith("away"):
        place.kill()
    assert decide(owner, verb) == {}
    if kind.endswith("away"):
        place.start()
    wait_for(lambda: shown(place) == (written if verb == "approve" else before))
    wait_for(lambda: (place / "link").is_symlink() == (verb == "approve"))
    synced = place.run("sync")
    assert (synced.returncode, synced.stderr, actions(owner)) == (0, "", {})
    assert ("moved.md" in owner.paths()) == (verb == "approve")
