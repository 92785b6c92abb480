"""What the git store promises beyond the contract. Real git is the remote."""

import base64
import http.server
import os
import shutil
import subprocess
import threading

import pytest
import trio

from brainfs.stores.base import Bytes
from brainfs.stores.errors import (
    BrainMissing,
    Invalid,
    Refused,
    TooLarge,
    Unauthorized,
    Unavailable,
)
from brainfs.stores.git import GitStore
from brainfs.stores.git.remote import remote_of, without_password
from brainfs.stores.ops import Append, Delete, Mismatch, Rename, Write
from brainfs.stores.past import Stretch
from brainfs.stores.paths import SIDECAR
from brainfs.stores.sidecar import EXECUTABLE, FOLDER, NONE, Sidecar, SidecarEntry, read_sidecar
from tests.support.backends import GitBrain

HOSTED = "ssh://git@localhost/memory.git"


@pytest.fixture
def remote(tmp_path, monkeypatch):
    """Git knows nothing of this machine's user, and its ssh reaches nothing."""
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(tmp_path / "gitconfig"))
    monkeypatch.setenv("GIT_SSH_COMMAND", "false")
    return GitBrain(tmp_path / "memory.git")


@pytest.fixture
async def open_store(remote, tmp_path):
    stores = []

    def make(url=remote.url, branch=None, folder=None):
        stores.append(GitStore(url, branch, tmp_path / (folder or f"copy-{len(stores)}")))
        return stores[-1]

    yield make
    for store in stores:
        await store.aclose()


@pytest.fixture
def store(open_store):
    return open_store()


@pytest.fixture
def by_hand(remote, tmp_path):
    """Runs a script in a clone."""
    names = {f"GIT_{who}_{what}" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")}
    subprocess.run(["git", "clone", "-q", remote.url, tmp_path / "clone"], capture_output=True)

    def run(script):
        env = os.environ | dict.fromkeys(names, "hand")
        subprocess.run(["sh", "-ec", script], cwd=tmp_path / "clone", env=env, check=True)

    return run


def script(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


def write(path, data=b"x", *expect):
    return Write(path, Bytes(data), *expect)


async def commit(store, *ops, key="", author="ann"):
    return await store.commit(ops, reason="test", author=author, key=key)


async def contents(store):
    return await store.read_many(await store.walk(""))


def count(remote):
    return int(remote.git("rev-list", "--count", "main"))


@pytest.mark.parametrize(
    ("text", "url", "shown"),
    [
        ("git@host:me/m.git", "git@host:me/m.git", "git@host:me/m.git"),
        ("git+ssh://git@host:22/m", "ssh://git@host:22/m", "ssh://git@host:22/m"),
        ("git+ssh://git:pw@host/m", "ssh://git:pw@host/m", "ssh://git@host/m"),
        ("https://a:p/w@d@host/m.git", "https://a:p/w@d@host/m.git", "https://host/m.git"),
        ("https://a@b.c:pw@host/m.git", "https://a@b.c:pw@host/m.git", "https://host/m.git"),
        ("https://token@host/m.git", "https://token@host/m.git", "https://host/m.git"),
        ("git+https://host:8/@a/m", "https://host:8/@a/m", "https://host:8/@a/m"),
        ("git+file:///a@b/m", "file:///a@b/m", "file:///a@b/m"),
        ("https://host/v1/brains/m", None, None),
        ("notes", None, None),
        ("./memory.git", None, None),
    ],
)
def test_addresses(text, url, shown):
    assert remote_of(text) == url
    assert url is None or without_password(url) == shown


async def test_a_batch_is_one_ordinary_commit(store, remote):
    odd = '-x "y"\n\tz'
    await commit(store, write("a.md"), write(odd), key="k", author="--x <y>\ncommitter z")
    assert remote.files() == {"a.md": b"x", odd: b"x"}
    said = remote.git("log", "--format=%an|%s|%(trailers:key=Brainfs-Key)", "main")
    assert said.strip() == b"--x (y)\\ncommitter z|[test] 2 files|Brainfs-Key: k"
    remote.git("fsck", "--strict")


async def test_a_lost_race_is_checked_again(store, remote):
    made = await commit(store, write("a"), write("log", b"1"))
    remote.append("log", b"2")
    grown = await commit(
        store, write("a", b"y", made["a"]), Append("log", Bytes(b"3"), made["log"])
    )
    assert remote.files() == {"a": b"y", "log": b"123"}
    assert list(grown) == ["a"]
    remote.put("a", b"theirs")
    with pytest.raises(Mismatch):
        await commit(store, write("a", b"ours", grown["a"]))
    assert remote.get("a") == b"theirs"


@pytest.mark.parametrize("stays_away", [False, True])
async def test_a_push_whose_reply_is_lost_lands_once(open_store, store, remote, stays_away):
    await commit(store, write("log", b"1"))
    hook, away = remote.folder / "hooks/reference-transaction", remote.folder.with_name("away")
    leave = f"mv '{remote.folder}' '{away}'" if stays_away else ":"
    script(hook, f'[ "$1" = committed ] || exit 0; rm "$0"; {leave}; kill -9 $PPID')
    line = Append("log", Bytes(b"2"))
    if stays_away:
        with pytest.raises(Unavailable) as raised:
            await commit(store, line, key="k")
        assert raised.value.sent
        away.rename(remote.folder)
    result = await commit(store, line, key="k")
    assert result == await open_store().receipt("k") == {"log": await store.stat("log")}
    assert (remote.get("log"), hook.exists()) == (b"12", False)


@pytest.mark.parametrize("copy_is_lost", [False, True])
async def test_a_forced_push_has_gone_back_and_is_not_undone(open_store, remote, copy_is_lost):
    store, told = open_store(), []
    kept = await commit(store, write("kept"))
    await commit(store, write("dropped"))
    history = (await store.past(0)).id
    remote.git("update-ref", "refs/heads/main", "main~")
    if copy_is_lost:
        position, store = store.bookmark.position, open_store()
        store.bookmark.position = position
    store.bookmark.on_gone_back = lambda *times: told.append(times)
    await commit(store, write("new"))
    assert told == [(0 if copy_is_lost else kept["kept"].mtime_ns,) * 2]
    assert sorted(await contents(store)) == remote.paths() == ["kept", "new"]
    assert (await store.past(0)).id != history


async def test_a_merge_by_hand_keeps_authors_and_keys(open_store, store, by_hand):
    await commit(store, write("both", b"1\n\n\n2\n"), write("undone", b"old"))
    by_hand("git pull -q; sed -i.bak s/1/one/ both; git commit -qam edit")
    ops = write("both", b"1\n\n\ntwo\n"), write("ours"), write("undone", b"new")
    await commit(store, *ops, key="k")
    by_hand(
        "git pull -q --no-rebase --no-commit; git checkout -q HEAD undone;"
        "git commit -qm merge; git push -q"
    )
    store.bookmark.on_gone_back = pytest.fail
    for one in (store, open_store()):
        assert await contents(one) == {"both": b"one\n\n\ntwo\n", "ours": b"x", "undone": b"old"}
        assert await one.authors({"ours": await one.stat("ours")}) == {"ours": "ann"}
        assert "ours" in await one.receipt("k")


async def test_history_is_the_commits(open_store, store, remote):
    remote.put("a", b"1", author="bob", when=1_000_000_000)
    await commit(store, Append("a", Bytes(b"2")))
    await commit(store, Rename("b", "a"))
    await commit(store, Delete("b"))
    newcomer = open_store()
    page = await newcomer.past(0)
    assert [(one.path, one.action, one.author) for one in page.items] == [
        ("a", "create", "bob"),
        ("a", "append", "ann"),
        ("a", "moved", "ann"),
        ("b", "rename", "ann"),
        ("b", "delete", "ann"),
    ]
    first, second = page.items[:2]
    assert (first.time, second.onto, second.reason) == (10**15, first.digest, "test")
    parts = [Stretch(first.version, 0, 1), Stretch(second.version, 1, 1), Stretch(99, 0, 1)]
    assert await newcomer.read_past(parts) == [b"1", b"2", None]
    assert not (page.more or (await newcomer.past(page.last)).items)
    with pytest.raises(Refused, match="git still has"):
        await store.forget("a", "ann")


async def stated(store):
    sidecar = Sidecar()
    sidecar.load(await read_sidecar(store))
    return sidecar


async def state(store, *ops, **entries):
    await commit(store, *ops, Append(SIDECAR, Bytes((await stated(store)).lines_for(entries))))


def modes(remote):
    rows = remote.git("ls-tree", "-r", "main").decode().splitlines()
    return {row.split("\t")[1]: row[:6] for row in rows}


async def test_links_and_the_executable_bit_are_gits_own(store, remote, by_hand):
    link = SidecarEntry("link", b"run")
    await state(store, write("run"), run=EXECUTABLE, link=link)
    await commit(store, write("run", b"edited"))
    assert modes(remote) == {"run": "100755", "link": "120000"}
    by_hand("git pull -q; git mv link moved; chmod -x run; git commit -qam x; git push -q")
    assert (await stated(store)).all() == {"moved": link}
    await state(store, moved=NONE, empty=FOLDER, later=EXECUTABLE, run=link)
    assert modes(remote) == {"run": "100644", SIDECAR: "100644"}
    await commit(store, write("later"), Delete("run"))
    assert (await stated(store)).all() == {"empty": FOLDER, "later": EXECUTABLE, "run": link}
    await state(store, write("run/below"), empty=NONE, run=NONE)
    assert modes(remote) == {"later": "100755", "run/below": "100644"}


async def test_what_a_brain_cannot_hold_is_hidden_and_left_as_it_is(store, remote):
    def made(*arguments, stdin):
        return remote.git(*arguments, stdin=stdin).strip()

    blob = made("hash-object", "-w", "--stdin", stdin=b"x")
    inner = made("mktree", stdin=b"100644 blob %s\tconfig\n" % blob)
    names = b"..", b".git", b".GIT", b"git~1", ".g\u200cit".encode(), b"\xff", b"a\\b", b".github"
    rows = [b"040000 tree %s\t%s\n" % (inner, name) for name in names]
    tree = made("mktree", stdin=b"".join(rows) + b"160000 commit %s\tmodule\n" % (b"1" * 40))
    first = made("-c", "user.name=a", "-c", "user.email=a@b", "commit-tree", tree, stdin=b"x")
    remote.git("update-ref", "refs/heads/main", first)
    assert await contents(store) == {".github/config": b"x"}
    for path in ("module", "module/file", "a/.git/config", ".Git"):
        with pytest.raises(Refused, match=r"submodule|\.git"):
            await commit(store, write(path))
    await commit(store, write("new"))
    assert remote.git("diff-tree", "-r", "--name-only", first, "main") == b"new\n"


async def test_the_users_settings_change_no_bytes(store, remote, tmp_path, monkeypatch):
    for hook in ("pre-push", "reference-transaction", "pre-commit"):
        script(tmp_path / "hooks" / hook, "exit 1")
    (tmp_path / "gitconfig").write_text(
        f'[includeIf "gitdir:copy.git"]\npath = {tmp_path}/hooked\n[core]\nautocrlf = true\n'
        '[filter "lfs"]\nclean = false\nsmudge = false\nrequired = true\n[log]\nshowRoot = false\n'
    )
    (tmp_path / "hooked").write_text(f"[core]\nhooksPath = {tmp_path}/hooks\n")
    monkeypatch.setenv("GIT_OBJECT_DIRECTORY", str(tmp_path / "elsewhere"))
    files = {".gitattributes": b"* text eol=crlf filter=lfs ident\n", "a": b"$Id$\r\n2\n"}
    await commit(store, *map(write, files, files.values()))
    assert await contents(store) == remote.files() == files


async def test_branches(open_store, remote):
    remote.git("symbolic-ref", "HEAD", "refs/heads/trunk")
    await commit(open_store(), write("a"))
    assert remote.files("trunk") == {"a": b"x"}
    other = open_store(branch="other")
    with pytest.raises(BrainMissing, match="no branch 'other', only trunk"):
        await other.check()
    await other.create()
    await commit(other, write("b"))
    assert remote.files("other") == {"b": b"x"}
    for bad in ("--force", "a:b", "a b", "*", "a..b", ""):
        with pytest.raises(Invalid):
            open_store(branch=bad)


async def test_no_git_and_no_repository_are_named(open_store, remote, monkeypatch):
    with pytest.raises(Unavailable, match="no such repository"):
        await open_store(remote.url + "x").check()
    monkeypatch.setenv("PATH", "")
    with pytest.raises(Unavailable, match="git is not installed"):
        await open_store().check()


@pytest.mark.parametrize(
    ("said", "kind", "cause"),
    [
        ("git@localhost: Permission denied (publickey).", Unauthorized, "no ssh key"),
        ("Host key verification failed.", Unauthorized, "host key is unknown"),
        ("ssh: connect to host localhost port 22: Connection refused", Unavailable, "refused"),
    ],
)
async def test_what_ssh_says_is_explained(open_store, monkeypatch, said, kind, cause):
    monkeypatch.setenv("GIT_SSH_COMMAND", f"echo '{said}' >&2; false")
    with pytest.raises(kind, match=cause):
        await open_store(HOSTED).check()


@pytest.mark.parametrize(
    ("said", "kind", "cause"),
    [
        ("GH006: Protected branch update failed", Unauthorized, "branch is protected"),
        ("GH001: Large files detected.", TooLarge, "too large"),
        ("no \033[1m secrets", Refused, r"a hook .*no \\x1b\[1m secrets"),
    ],
)
async def test_a_refused_push_is_explained_and_can_be_repeated(store, remote, said, kind, cause):
    script(hook := remote.folder / "hooks/pre-receive", f"echo '{said}'; exit 1")
    with pytest.raises(kind, match=cause):
        await commit(store, write("a"), key="k")
    assert await contents(store) == {}
    hook.unlink()
    await commit(store, write("a"), key="k")
    assert remote.files() == {"a": b"x"}


async def test_a_file_that_is_too_large_blocks_no_other(store, remote):
    remote.git("config", "receive.maxInputSize", "10000")
    with pytest.raises(TooLarge):
        await commit(store, write("large", os.urandom(20_000)))
    await commit(store, write("small"))
    assert remote.paths() == ["small"]


async def test_a_hook_that_refuses_everything_is_no_files_fault(store, remote, monkeypatch):
    monkeypatch.setattr("brainfs.stores.git.store._REFUSALS", 1)
    script(hook := remote.folder / "hooks/pre-receive", "exit 1")
    for kind in (Refused, Unauthorized):
        with pytest.raises(kind, match="hook"):
            await commit(store, write("a"))
    hook.unlink()
    await commit(store, write("a"))
    assert remote.paths() == ["a"]


async def test_a_password_reaches_only_the_host(open_store, remote, tmp_path, monkeypatch):
    remote.put("a", b"x")
    remote.git("update-server-info")

    class Host(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            if (
                self.headers["Authorization"]
                == "Basic " + base64.b64encode(b"ann:hunt/er2").decode()
            ):
                return super().do_GET()
            self.send_response(401)
            self.send_header("WWW-Authenticate", "Basic")
            return self.end_headers()

    script(tmp_path / "bin/git", f'echo "$@" >>{tmp_path}/argv; exec {shutil.which("git")} "$@"')
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "gitconfig").write_text(f"[credential]\nhelper = store --file {tmp_path}/stored\n")
    with http.server.HTTPServer(("127.0.0.1", 0), lambda *a: Host(*a, directory=tmp_path)) as host:
        threading.Thread(target=host.serve_forever).start()
        address = f"127.0.0.1:{host.server_port}/memory.git"
        try:
            store = open_store(f"http://ann:hunt%2Fer2@{address}")
            assert (await contents(store), store.location) == ({"a": b"x"}, f"http://{address}")
            for login, cause in (("ann:hunt3@", "refused the password"), ("", "has no password")):
                with pytest.raises(Unauthorized, match=cause) as raised:
                    await open_store(f"http://{login}{address}").check()
                assert "hunt" not in str(raised.value)
        finally:
            host.shutdown()
    assert "clone" in (tmp_path / "argv").read_text()
    assert not [p for p in tmp_path.rglob("*") if p.is_file() and b"ann:hunt" in p.read_bytes()]
    assert "hunt" not in (tmp_path / "argv").read_text()


async def test_a_host_is_spared(open_store, remote, tmp_path, monkeypatch):
    monkeypatch.setattr("brainfs.stores.git.store.LOOK_INTERVAL", 3600)
    (tmp_path / "gitconfig").write_text(f'[url "{remote.url}"]\ninsteadOf = {HOSTED}\n')
    hosted, local, began = open_store(HOSTED), open_store(), trio.current_time()
    await commit(hosted, write("a"))
    await commit(local, write("b"))
    assert local.rests_until < began < hosted.rests_until - 10
    assert list(await contents(hosted)) == ["a"]
    await hosted.catch_up()
    assert list(await contents(hosted)) == ["a", "b"]


async def test_the_copy_survives_a_kill_and_its_removal(open_store, remote, tmp_path):
    await commit(open_store(folder="copy"), write("a"))
    for lock in ("refs/heads/main.lock", "refs/brainfs/next.lock"):
        (tmp_path / "copy/copy.git" / lock).touch()
    remote.put("b", b"x")
    await commit(open_store(folder="copy"), write("c"))
    shutil.rmtree(tmp_path / "copy/copy.git")
    assert sorted(await contents(open_store(folder="copy"))) == ["a", "b", "c"]


async def test_the_copy_is_packed(store, remote, tmp_path):
    for number in range(16):
        await commit(store, *(write(f"{n}", b"%d %d" % (n, number)) for n in range(90)))
    assert len([*(tmp_path / "copy-0/copy.git/objects").glob("??/*")]) < 16 * 90
    assert (count(remote), await store.read_bytes("7")) == (16, b"7 15")
