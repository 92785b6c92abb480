"""`review`, `approve` and `reject`, in mounts and folders of a real server."""

import contextlib
import json
import os
import pty
import select
import subprocess
from pathlib import Path

import pytest

from tests.history.test_commands import on_a_terminal
from tests.support import backends
from tests.support.folders import Attached
from tests.support.mounts import Mount, starting_with
from tests.support.servers import BRAINFS, wait_for
from tests.support.tokens import TokenServer, write_op

PLAN = b"# Plan\none\ntwo\nthree\nfour\n"
# A title for the window, a cleared screen by both forms, a return, two overrides and a hidden tag.
HOSTILE = "\x1b]0;x\x07\x1b[2J\x9b2J\r\u202e\u200f\U000e0041"
NO_FEED = """
from brainfs.stores.brain.store import BrainStore
del BrainStore.watch
"""


class Team:
    """A brain as its owner, an admin, and two agents under review have it."""

    def __init__(self, server):
        self.server, self.owner = server, server.new_brain()
        self.owner.put("plan.md", PLAN)
        self.scout = server.seen_by("scout", self.owner, review=["."])
        self.scribe = server.seen_by("scribe", self.owner, review=["."])
        self.ann = server.seen_by("ann", self.owner, admin=True)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with TokenServer(tmp_path_factory.mktemp("review")) as server:
        yield server


@pytest.fixture
def team(server):
    return Team(server)


@pytest.fixture
def mount(team, mount_of):
    return mount_of(team.server.backend(team.ann))


def run(mount, *arguments, code=0, cwd="", typed="", **variables):
    result = subprocess.run(
        [*BRAINFS, *arguments],
        cwd=mount / cwd,
        env=mount.env | {"VISUAL": ""} | variables,
        input=typed,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert result.returncode == code and "Traceback" not in result.stderr, result.stderr
    return result


def waiting(mount, *arguments, **options):
    lines = run(mount, "review", "--json", *arguments, **options).stdout.splitlines()
    return {one["path"]: one for one in map(json.loads, lines)}


def read_until(descriptor, ending):
    output = b""
    while ending not in output:
        assert select.select([descriptor], [], [], 60)[0], output
        output += (piece := os.read(descriptor, 1))
        assert piece, output
    return output


def assert_harmless(output):
    assert "\\x1b[2J" in output and "\\u202e\\u200f\\U000e0041" in output
    assert output.replace("\r\n", "").replace("\n", "").replace("\t", "").isprintable(), output


def test_each_kind_of_change_is_listed_with_its_patch(team, mount):
    for name in ("gone.md", "old.md", "d/log.md"):
        team.owner.put(name, name.encode() + b"\n")
    assert run(mount, "review").stdout == "no proposals are waiting\n"
    team.scout.put("plan.md", PLAN.replace(b"two", b"2"))
    team.scout.put("d/new.md", b"a NUL\0 hides nothing\n")
    team.scribe.append("d/log.md", b"more\n")
    team.scribe.delete("gone.md")
    team.scribe.rename("old.md", "d/moved.md")
    found = waiting(mount)
    assert [(path, one["action"], one["author"]) for path, one in found.items()] == [
        ("plan.md", "edit", "scout"),
        ("d/new.md", "create", "scout"),
        ("d/log.md", "append", "scribe"),
        ("gone.md", "delete", "scribe"),
        ("d/moved.md", "rename", "scribe"),
    ]
    assert "\n-two\n+2\n" in found["plan.md"]["patch"]
    assert "\n+a NUL\0 hides nothing\n" in found["d/new.md"]["patch"]
    assert found["d/log.md"]["patch"].endswith("\n d/log.md\n+more\n")
    assert found["gone.md"]["patch"].endswith("\n-gone.md\n")
    assert found["d/moved.md"]["patch"].endswith("rename from old.md\nrename to d/moved.md\n")
    assert list(waiting(mount, "--by", "scout", cwd="d")) == ["new.md"]
    assert list(waiting(mount, "old.md")) == ["d/moved.md"]
    lines = run(mount, "review").stdout.splitlines()
    assert [line.split()[0] for line in lines] == [one["id"] for one in found.values()]
    assert lines[-1].endswith("rename  old.md -> d/moved.md  (scribe)")
    assert b"\x1b[32m+2\x1b[m" in on_a_terminal("review", "-p", mount.path, PAGER="")
    assert "5 proposals waiting, the oldest for" in wait_for(
        lambda: "proposals" in (text := mount.run("status").stdout) and text
    )


def test_a_suspected_credential_is_marked(team, mount):
    team.scout.put("keys.md", b"token: gh" + b"p_" + b"wWPw5k4aXcaT4fNP0UcnZwJUVFk6LO0pINUx\n")
    team.scout.put("plain.md", b"The token is in the vault.\n")
    found = waiting(mount)
    assert found["keys.md"]["secrets"] and not found["plain.md"]["secrets"]
    marked = ["suspected credential" in line for line in run(mount, "review").stdout.splitlines()]
    assert marked == [True, False]


@pytest.mark.parametrize("kind", ["mount", "folder", "folder without a daemon"])
def test_what_is_approved_is_there_when_the_command_returns(team, mount_of, tmp_path, kind):
    team.owner.put("gone.md", b"x\n")
    backend = team.server.backend(team.ann)
    here = mount_of(backend, start=False, kind=Mount if kind == "mount" else Attached)
    if kind == "mount":  # Nothing but the command can bring it the news.
        here.arguments += ["-o", "cache_ttl=600"]
        here.env |= starting_with(NO_FEED, tmp_path)
    here.start()
    agent = mount_of(team.server.backend(team.scout))
    agent.sh("sed -i s/one/1/ plan.md; rm gone.md; mkdir d; echo x >d/run; chmod +x d/run")
    agent.sh("ln -s d/run latest")
    agent.sync()
    team.scribe.put("false.md", b"The moon is cheese.\n")
    here.sh("cat plan.md gone.md; ! ls d latest")
    if kind == "folder without a daemon":
        here.detach()
    here.sh("sed -i s/four/4/ plan.md")
    patch = waiting(here)["_brainfs.jsonl"]["patch"]
    assert patch == "+executable d/run\n+link latest -> d/run\n"
    assert "_brainfs.jsonl" in waiting(here, "latest")
    assert "_brainfs.jsonl" not in waiting(here, "plan.md")
    assert run(here, "approve", "--by", "scout").stdout.count("approved ") == 4
    assert (here / "plan.md").read_bytes() == b"# Plan\n1\ntwo\nthree\n4\n"
    here.sh("test ! -e gone.md; test -x d/run; test $(readlink latest) = d/run")
    (false,) = waiting(here).values()
    assert "false.md" in run(here, "reject", false["id"]).stdout
    assert not waiting(here) and not (here / "false.md").exists()
    assert waiting(here, "--rejected")["false.md"]["patch"] == false["patch"]


def test_many_are_read_and_approved_at_once(team, mount):
    ops = [write_op(f"n/{number}.md", b"%d\n" % number) for number in range(230)]
    team.scout.http.post("/documents/batch-ops", json={"ops": ops}).raise_for_status()
    team.scout.put("elsewhere.md", b"x\n")
    team.owner.put("n/first.md", b"x\n")
    found = waiting(mount, "n")
    assert all(found[f"n/{number}.md"]["patch"].endswith(f"+{number}\n") for number in range(230))
    run(mount, "approve", "--by", "scout", cwd="n")
    assert len(os.listdir(mount / "n")) == 231 and list(waiting(mount)) == ["elsewhere.md"]


def test_what_has_changed_or_cannot_be_merged_does_not_stop_the_rest(team, mount):
    team.scout.put("a.md", b"harmless\n")
    team.scout.put("b.md", b"fine\n")
    team.scout.put("plan.md", b"# Plan\nscout's\n")
    ids = {path: one["id"] for path, one in waiting(mount).items()}
    team.scout.put("a.md", b"harmful\n")
    team.owner.put("plan.md", b"# Plan\nthe owner's\n")
    result = run(mount, "approve", *ids.values(), ids["b.md"], code=1)
    assert result.stdout.count("\n") == 1 and "b.md" in result.stdout
    assert f"{ids['a.md']}: no such proposal" in result.stderr and "plan.md" in result.stderr
    assert result.stderr.endswith("2 of 3 proposals not approved\n")
    assert set(waiting(mount)) == {"a.md", "plan.md"} and not (mount / "a.md").exists()
    run(mount, "approve", ids["plan.md"], "--edit", EDITOR='sed -i "s/scout/the owner/;1i top"')
    assert (mount / "plan.md").read_text() == "top\n# Plan\nthe owner's\n"
    assert "no proposal of 'scot'" in run(mount, "reject", "--by", "scot", code=1).stderr
    for wrong in (["approve"], ["reject", "1", "--by", "scout"], ["review", "-i", "--json"]):
        run(mount, *wrong, code=2)


def test_an_edit_is_approved_or_else_kept(team, mount, tmp_path):
    team.scout.put("fact.md", b"The moon is cheese.\n")
    edit = ("approve", waiting(mount)["fact.md"]["id"], "--edit")
    assert "exited with code 1" in run(mount, *edit, code=1, EDITOR="false").stderr
    emptied = run(mount, *edit, code=1, EDITOR=": >", TMPDIR=str(tmp_path))
    assert "left empty" in emptied.stderr
    editor = f"{' '.join(BRAINFS)} reject {edit[1]}; sed -i s/cheese/rock/"
    failed = run(mount, *edit, code=1, EDITOR=editor, TMPDIR=str(tmp_path))
    assert Path(failed.stderr.split()[-1]).read_text() == "The moon is rock.\n"
    team.scout.put("fact.md", b"The sun is cheese.\n")
    team.scout.delete("plan.md")
    result = run(mount, "approve", "--by", "scout", "--edit", code=1, EDITOR="sed -i s/cheese/hot/")
    assert "nothing to edit" in result.stderr
    assert (mount / "fact.md").read_text() == "The sun is hot.\n" and (mount / "plan.md").exists()


def test_going_through_them_on_a_terminal(team, mount):
    for name in "abcdef":
        team.scout.put(f"{name}.md", f"text of {name}\n".encode())
    ours, theirs = pty.openpty()
    env = mount.env | {"VISUAL": "sed -i s/text/edit/", "NO_COLOR": ""}
    command = [*BRAINFS, "review", "-i", mount.path]
    with subprocess.Popen(command, env=env, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        try:
            for shown, answer in [
                (b"\x1b[32m+text of a", b"a"),
                (b"+text of b", b"what"),
                (b"r - reject it", b"r"),
                (b"+text of c", b"e"),
                (b"+text of d", b"a"),
                (b"no such proposal", b"s"),
                (b"+text of e", b"q"),
            ]:
                assert shown in read_until(ours, b"?]? ")
                if shown.endswith(b"of d"):
                    team.scout.put("d.md", b"swapped while the question was asked\n")
                os.write(ours, answer + b"\n")
            assert process.wait(60) == 0
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)
    assert mount.sh("cat ?.md").stdout == "text of a\nedit of c\n"
    run(mount, "review", "-i")  # The end of the input decides nothing.
    assert set(waiting(mount)) == {"d.md", "e.md", "f.md"}


def test_a_subdir_has_only_what_touches_it(team, mount_of):
    team.owner.put("mine/n.md", b"x\n")
    mount = mount_of(team.server.backend(team.ann), "--subdir", "mine")
    team.scout.put("mine/n.md", b"y\n")
    team.scout.put("mine2/n.md", b"z\n")
    team.scout.rename("plan.md", "mine/plan.md")
    for agent, path in ((team.scout, "mine/link"), (team.scribe, "link")):
        line = {"format": 1, "path": path, "kind": "link", "time": 1, "target": "n.md"}
        agent.append("_brainfs.jsonl", json.dumps(line).encode() + b"\n")
    found = waiting(mount)
    assert list(found) == ["n.md", "plan.md", "_brainfs.jsonl"]
    assert found["plan.md"]["from"] == "../plan.md"
    assert found["_brainfs.jsonl"]["patch"] == "+link link -> n.md\n"
    wait_for(lambda: (mount.status()["review"] or {}).get("waiting") == 3)
    run(mount, "approve", "--by", "scout")
    assert mount.sh("cat link plan.md").stdout.encode() == b"y\n" + PLAN
    outside = waiting(mount_of(team.server.backend(team.ann)))
    assert list(outside) == ["mine2/n.md", "_brainfs.jsonl"]
    assert "no such proposal" in run(mount, "approve", outside["mine2/n.md"]["id"], code=1).stderr


def test_a_line_of_the_sidecar_that_has_no_effect_yet_is_shown(team, mount):
    def line(path, kind, time):
        fields = {"format": 1, "path": path, "kind": kind, "time": time, "target": "t"}
        return json.dumps(fields).encode() + b"\n"

    team.owner.put("_brainfs.jsonl", line("masked", "none", 9))
    team.scout.append("_brainfs.jsonl", line("masked", "link", 1) + line("open", "link", 1))
    patch = waiting(mount)["_brainfs.jsonl"]["patch"]
    assert (
        patch.startswith("+link open -> t\n") and f"+{line('masked', 'link', 1).decode()}" in patch
    )


def test_a_folder_that_halts_at_approved_deletions_says_so(team, mount_of):
    ops = [write_op(f"{number}.md") for number in range(30)]
    team.owner.http.post("/documents/batch-ops", json={"ops": ops}).raise_for_status()
    folder = mount_of(team.server.backend(team.ann), kind=Attached)
    folder.expected_warnings.append("--confirm-deletes")
    for op in ops:
        team.scout.delete(op["path"])
    assert "--confirm-deletes" in run(folder, "approve", "--by", "scout").stderr


def test_an_agents_text_is_never_a_control_code(team, mount):
    name = "n\x9b2J\u202e.md"
    team.scout.put(name, HOSTILE.encode() + b"\xff\n")
    line = {"format": 1, "path": f"l{name}", "kind": "link", "time": 1, "target": HOSTILE}
    team.scout.append("_brainfs.jsonl", json.dumps(line).encode() + b"\n")
    assert_harmless(run(mount, "review", "-p").stdout)
    assert_harmless(run(mount, "review", "-i", typed="s\ns\n").stdout)
    assert run(mount, "review", "--json").stdout.replace("\n", "").isprintable()
    assert run(mount, "approve", "--by", "scout").stdout.replace("\n", "").isprintable()
    team.owner.put("plan.conflict-host-20260101T000000Z.md", HOSTILE.encode())
    wait_for(lambda: mount.status()["conflicts"])
    for command in (["log", "-p"], ["diff", "--since", "1h"], ["conflicts"]):
        assert_harmless(on_a_terminal(*command, mount.path, PAGER="", NO_COLOR="1").decode())


def test_who_may_not_decide_is_told_so(team, mount_of):
    team.scribe.put("other.md", b"x\n")
    agent = mount_of(team.server.backend(team.scout))
    agent.sh("echo x >own.md")
    (own,) = waiting(agent).values()
    for command in (["approve", own["id"]], ["reject", own["id"]], ["review", "-i"]):
        assert "--admin" in run(agent, *command, code=1).stderr
    wait_for(lambda: "1 proposal of this token waiting" in agent.run("status").stdout)
    reader = mount_of(team.server.backend(team.ann), "--read-only")
    assert "read-only" in run(reader, "approve", own["id"], code=1).stderr
    assert len(waiting(reader)) == 2


def test_a_store_without_review_says_so(mount_of, ts, tmp_path):
    for backend in (backends.on_disk(tmp_path / "home"), backends.on_server(ts)):
        mount = mount_of(backend)
        for command in (["review"], ["approve", "1"], ["reject", "--by", "scout"]):
            assert "has no review" in run(mount, *command, code=1).stderr
        assert mount.status()["review"] is None


@contextlib.contextmanager
def following(mount):
    command, pipe = [*BRAINFS, "review", mount.path, "--follow", "--json"], subprocess.PIPE
    with subprocess.Popen(command, env=mount.env, stdout=pipe, stderr=pipe) as process:
        try:
            yield process.stdout.fileno(), process.stderr.fileno()
        finally:
            process.kill()


def test_follow_and_status_outlast_an_outage(mount_of, tmp_path):
    with TokenServer(tmp_path / "root") as server:
        team = Team(server)
        mount = mount_of(server.backend(team.ann))
        team.scout.put("a.md", b"before\n")
        with following(mount) as (output, errors):
            assert b"+before" in read_until(output, b"\n")
            wait_for(lambda: (mount.status()["review"] or {}).get("waiting") == 1)
            server.freeze()
            assert mount.status_by_command()["review"]["waiting"] == 1
            server.stop()
            assert b"once the server answers" in read_until(errors, b"\n")
            assert "server is running" in mount.run("review").stderr
            server.start()
            team.scribe.put("b.md", b"after\n")
            assert b"+after" in read_until(output, b"\n")
            team.scout.put("a.md", b"changed\n")
            assert b"+changed" in read_until(output, b"\n")
