"""`forget --text` takes one text off the server and off every machine, and keeps the versions."""

import os
import random
import secrets
import shutil
import subprocess

import httpx
import msgspec
import pytest

from brainfs.daemon.state import LOG_NAME
from brainfs.text.fingerprint import fingerprint, holds, without
from tests.support.backends import Backend, on_server
from tests.support.folders import Attached
from tests.support.history import files_holding, json_lines, log, run, seen
from tests.support.mounts import clean_env
from tests.support.own_server import TunedServer
from tests.support.proxy import Proxy
from tests.support.servers import BRAINFS, wait_for
from tests.support.tokens import TokenServer

ASK = {"brain-extensions": "erasures, history, review"}
MARKER = b"FORGOTTEN" + b"_" * 13


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with TokenServer(tmp_path_factory.mktemp("forgets")) as server:
        yield server


@pytest.fixture
def owner(server):
    return server.new_brain()


@pytest.fixture
def secret():
    """It is one word, so that an index has it whole."""
    return b"hunter" + secrets.token_hex(8).encode()


def forget(place, text, code=0, **variables):
    result = subprocess.run(
        [*BRAINFS, "forget", "--text", place.path],
        env=clean_env(**variables),
        input=text + b"\n",
        capture_output=True,
        timeout=120,
    )
    assert result.returncode == code and b"Traceback" not in result.stderr, result.stderr
    assert text not in result.stdout + result.stderr
    return result


def forget_on_the_server(brain, text):
    body = {"text": msgspec.to_builtins(fingerprint(text))}
    return brain.http.post("/erasures", json=body, headers=ASK)


def behind(proxy, brain):
    return Backend(brain, brain.name, ["--url", proxy.url], None, {"JB_TOKEN": brain.token})


def wait_until_gone(secret, *folders):
    wait_for(lambda: not any(files_holding(folder, secret) for folder in folders), timeout=60)


def test_a_fingerprint_finds_the_exact_text_and_no_other():
    for seed in range(200):
        rng = random.Random(seed)
        text, around = rng.randbytes(rng.randint(10, 40)), rng.randbytes(rng.randint(0, 3000))
        texts, marker = [fingerprint(text)], b"FORGOTTEN".ljust(len(text), b"_")
        near = text[:-1] + bytes([text[-1] ^ 1])
        assert (
            without(text + around + near + text * 2, texts) == marker + around + near + marker * 2
        )
        assert not holds(around + text[:-1], texts)
        assert text not in msgspec.json.encode(texts)


@pytest.mark.parametrize(("offline", "online"), [("folder", "mount"), ("mount", "folder")])
def test_it_goes_from_the_server_and_from_two_machines(
    server, owner, mount_of, secret, offline, online
):
    scout = server.seen_by("scout", owner)
    owner.put("n.md", b"# Servers\none\n")
    scout.put("n.md", b"# Servers\nkey: " + secret + b"\none\ntwo\n")
    scout.put("gone.md", b"x" * 32760 + b" " + secret + b"\n")
    scout.append("log", b"it is " + secret + b"\n")
    with Proxy(server.url) as proxy:
        backends = {offline: behind(proxy, owner), online: server.backend(owner)}
        machines = {
            "mount": mount_of(backends["mount"]),
            "folder": mount_of(backends["folder"], kind=Attached),
        }
        here, away = machines[online], machines[offline]
        away.expected_warnings += ["was refused"]
        for machine in (here, away):
            machine.sync()
            assert b"n.md" in run(machine, "search", "key").stdout
            assert (machine / "gone.md").stat().st_size and len(log(machine)) == 4
        scout.delete("gone.md")
        proxy.stop()
        wait_for(lambda: not away.status()["connected"])
        away.sh("sed -i 's/^key: .*/& (old)/' n.md; cp log copy.md; echo offline >>log")
        assert all(files_holding(f, secret) for f in (server.root, here.state, away.state))

        said = forget(here, secret).stdout.decode()
        assert all(name in said for name in ("22 bytes", "gone.md", "log", "n.md"))
        for folder in (server.root, here.state, here.path):
            assert files_holding(folder, secret) == set()

        proxy.start()
        expected = {
            "n.md": b"# Servers\nkey: " + MARKER + b" (old)\none\ntwo\n",
            "log": b"it is " + MARKER + b"\noffline\n",
            "copy.md": b"it is " + MARKER + b"\n",
        }
        wait_for(lambda: owner.files() == expected, timeout=60)
        wait_until_gone(secret, away.state, away.path)
        assert files_holding(server.root, secret) == set()
        for machine in (here, away):
            wait_for(lambda m=machine: (m / "n.md").read_bytes() == expected["n.md"])
            assert [v["author"] for v in log(machine, "gone.md")] == ["scout", "scout"]
            assert run(machine, "forget", "--list").stdout.count(b"forgot a text of 22 bytes") == 1
            blamed = json_lines(run(machine, "blame", "--json", "log"))
            assert blamed[0]["author"] == "scout" and MARKER.decode() in blamed[0]["text"]
        run(away, "restore", "gone.md")
        assert (away / "gone.md").read_bytes() == b"x" * 32760 + b" " + MARKER + b"\n"
        away.unmount()


@pytest.mark.parametrize("first", ["forget", "restore"])
def test_an_author_is_undone_before_or_after(server, owner, mount_of, secret, first):
    scout = server.seen_by("scout", owner)
    owner.put("n.md", b"true\n")
    mount, idle = (mount_of(server.backend(owner)) for _ in range(2))
    scout.put("n.md", b"true\nfalse\nkey " + secret + b"\n")
    scout.append("n.md", b"also false\n")
    scout.put("new.md", secret)
    for machine in (mount, idle):
        seen(machine, owner.files())
    steps = [lambda: forget(mount, secret), lambda: run(mount, "restore", ".", "--by", "scout")]
    for step in steps if first == "forget" else reversed(steps):
        step()
        mount.sync()
    assert owner.files() == {"n.md": b"true\n"}
    wait_until_gone(secret, server.root, mount.state, idle.state)


def test_the_server_does_not_take_it_back(server, owner, secret):
    owner.put("log", b"begun " + secret[:9])
    owner.put(".brain-tmp-old", b"uploaded " + secret)
    assert forget_on_the_server(server.seen_by("scout", owner), secret).status_code == 403
    forget_on_the_server(owner, secret).raise_for_status()
    assert files_holding(server.root, secret) == set()

    def status(route, path, data):
        method, kind = "POST" if route else "PUT", {"content-type": "application/octet-stream"}
        return owner.http.request(
            method, f"/documents{route}", params={"path": path}, content=data, headers=kind
        ).status_code

    for _ in range(2):
        assert status("", "n.conflict-1.md", b"a " + secret) == 403
        assert status("", "big", b"\0" * (2**20 - 5) + secret) == 403
        assert status("", secret.decode(), b"a name") == 403
        assert status("/append", "log", secret[9:]) == 403
        assert status("", ".brain-tmp-new", secret[:5]) == 204
        assert status("/append", ".brain-tmp-new", secret[5:9]) == 204
        assert status("/append", ".brain-tmp-new", secret[9:]) == 403
        assert status("", "near", secret[:-1] + b"!") == 204
        assert files_holding(server.root, secret) == set()
        server.stop()
        server.start()

    server.stop()
    (server.root / "brains" / owner.name / "restored.md").write_bytes(secret)
    server.start()
    wait_for(lambda: owner.get("restored.md") == MARKER)
    wait_until_gone(secret, server.root)


def test_proposals_lose_it_too(server, owner, secret):
    watched = server.seen_by("watched", owner, review=["."])
    watched.put("n.md", b"key " + secret)
    assert forget_on_the_server(owner, secret).json()["proposals"] == 1
    assert watched.get("n.md") == b"key " + MARKER
    assert files_holding(server.root, secret) == set()


def test_a_folder_without_a_daemon_and_one_from_a_backup(server, owner, mount_of, secret, tmp_path):
    owner.put("n.md", b"key " + secret + b"\n")
    folder = mount_of(server.backend(owner), kind=Attached)
    folder.expected_warnings += ["was refused"]
    run(folder, "search", "key")
    folder.unmount()
    shutil.copy(folder / "n.md", tmp_path / "backup")
    forget_on_the_server(owner, secret).raise_for_status()
    run(folder, "sync", JB_TOKEN=owner.token)
    assert not files_holding(folder.state, secret) and not files_holding(folder.path, secret)
    shutil.copy(tmp_path / "backup", folder / "old.md")
    folder.once()
    assert owner.get("old.md") == b"key " + MARKER + b"\n"
    assert not any(files_holding(place, secret) for place in (folder.state, folder.path))
    (folder / "new.md").write_bytes(other := secret.upper())
    forget(folder, other, JB_TOKEN=owner.token)
    assert not any(files_holding(p, other) for p in (folder.state, folder.path, server.root))


def test_an_open_file_is_erased_once_it_is_closed(server, owner, mount_of, secret):
    owner.put("n.md", secret)
    mount = mount_of(server.backend(owner))
    with (mount / "n.md").open("rb") as file:
        assert os.read(file.fileno(), 100) == secret
        assert b"for an open file" in forget(mount, secret, code=1).stderr
    wait_until_gone(secret, mount.state)


def test_on_another_store_it_says_what_it_cannot_reach(local, mount_of, secret):
    local.brain.put("n.md", b"key " + secret + b"\n")
    mount = mount_of(local)
    mount.sh("echo more >>n.md; cp n.md twin; sync .")
    assert b"other machines keep their copies" in forget(mount, secret, code=1).stderr
    assert set(local.brain.files().values()) == {b"key " + MARKER + b"\nmore\n"}
    assert files_holding(mount.state, secret) == set()
    assert b"n.md, twin" in run(mount, "forget", "--list").stdout
    assert b"under 10 bytes" in forget(mount, b"password", code=2).stderr


def test_other_machines_forget_a_path_and_keep_what_came_later(server, owner, mount_of, secret):
    owner.put("n.md", secret)
    owner.put("gone.md", secret + b"!")
    here, away = (mount_of(server.backend(owner)) for _ in range(2))
    seen(away, owner.files())
    away.unmount()
    seen(here, owner.files())
    here.sh("echo clean >n.md; rm gone.md; sync .")
    for path in ("n.md", "gone.md"):
        run(here, "forget", path)
    for text in (b"later\n", b"last\n"):
        owner.put("n.md", text)
    away.start()
    wait_until_gone(secret, away.state)
    patches = run(away, "log", "-p", "n.md").stdout
    assert all(line in patches for line in (b"-clean", b"+later", b"+last")), patches
    assert b"forgot 1 version of n.md" in run(away, "forget", "--list").stdout


def test_a_conflict_copy_gets_the_marker(server, owner, mount_of, secret):
    owner.put("part/n.md", b"key " + secret + b"\n")
    with Proxy(server.url) as proxy:
        mount = mount_of(behind(proxy, owner), "--subdir", "part", "-o", "history=0")
        mount.expected_warnings += ["was refused"]
        assert secret in (mount / "n.md").read_bytes()
        proxy.stop()
        wait_for(lambda: not mount.status()["connected"])
        mount.sh("sed -i 's/key/my key/' n.md")
        owner.put("part/n.md", b"no key\n")
        forget_on_the_server(owner, secret).raise_for_status()
        proxy.start()
        both = {b"no key\n", b"my key " + MARKER + b"\n"}
        wait_for(lambda: set(owner.files().values()) == both, timeout=60)
        wait_until_gone(secret, mount.state, server.root)
        mount.unmount()


def test_a_name_that_has_it_is_listed(server, owner, mount_of, secret):
    owner.put(f"{secret.decode()}.md", b"words\n")
    mount = mount_of(server.backend(owner))
    assert b"the name '" + MARKER + b".md' has it" in forget(mount, secret, code=1).stderr
    owner.delete(f"{secret.decode()}.md")


def test_two_servers_on_garage_share_it(cluster, tmp_path, mount_of, secret):
    with (
        TunedServer(tmp_path / "1", cluster=cluster) as one,
        TunedServer(tmp_path / "2", cluster=cluster) as two,
    ):
        backend = on_server(one)
        backend.brain.put("n.md", b"key " + secret)
        mount = mount_of(backend)
        seen(mount, backend.brain.files())
        forget(mount, secret)
        assert files_holding(mount.state, secret) == set()
        other = two.brain(backend.brain.name)
        assert other.get("n.md") == b"key " + MARKER
        with pytest.raises(httpx.HTTPStatusError, match="403"):
            other.put("again.md", secret)
        mount.unmount()


@pytest.mark.parametrize("is_admin", [False, True])
def test_what_only_a_folder_has_is_never_sent(server, owner, mount_of, secret, is_admin):
    brain = owner if is_admin else server.seen_by("scout", owner)
    owner.put("n.md", b"one\n")
    with Proxy(server.url) as proxy:
        folder = mount_of(behind(proxy, brain), kind=Attached)
        proxy.stop()
        wait_for(lambda: not folder.status()["connected"])
        folder.put("queued.md", b"queued " + secret)
        wait_for(lambda: folder.status()["pending"])
        folder.close()
        folder.put("n.md", b"one\n" + secret)
        folder.put("new.md", b"new " + secret)
        proxy.start()
        result = forget(folder, secret, code=0 if is_admin else 1, JB_TOKEN=brain.token)
    assert files_holding(server.root, secret) == set()
    if is_admin:
        assert all(name in result.stdout for name in (b"n.md", b"new.md", b"queued.md"))
        expected = {"n.md": b"one\n", "new.md": b"new ", "queued.md": b"queued "}
        assert owner.files() == folder.files() == {p: s + MARKER for p, s in expected.items()}
        assert not files_holding(folder.state, secret) and not files_holding(folder.path, secret)
        assert b"was refused" not in (folder.state / LOG_NAME).read_bytes()
        record = owner.http.get("/erasures", headers=ASK).json()["items"][0]
        assert record["versions"] == 0
    else:
        assert b"admin" in result.stderr and owner.files() == {"n.md": b"one\n"}


def test_a_mount_sends_its_queue_only_with_the_marker(server, owner, mount_of, secret):
    mount = mount_of(server.backend(owner))
    with (mount / "n.md").open("wb", buffering=0) as file:
        file.write(secret)
        os.close(os.dup(file.fileno()))  # It is saved, and is queued at the last close.
        forget(mount, secret, code=1)
    assert owner.http.get("/erasures", headers=ASK).json()["items"][0]["versions"] == 0


def test_files_that_are_not_synced_are_named(server, owner, mount_of, secret):
    def status(folder):
        return folder.brainfs("status", folder.path).stdout.encode()

    owner.put("x.md", secret)
    here, away = (mount_of(server.backend(owner), kind=Attached) for _ in range(2))
    names = [".x.md.swp", ".x.md.un~", "x.md~"]
    for folder in (here, away):
        folder.put(".env", secret[:-1])
        for name in names:
            folder.put(name, b"\0" * (2**20 - 5) + secret)
    away.detach()
    said = forget(here, secret, code=1).stderr.decode()
    assert all(f"{name!r} is not synced" in said for name in names) and ".env" not in said
    assert all(name in away.once().stderr for name in names)
    for folder in (here, away):
        assert b"not synced: '.x.md.swp', '.x.md.un~', 'x.md~'" in status(folder)
        for name in names:
            (folder / name).unlink()
        assert b"forgotten" not in status(folder)
    forget(here, secret)


@pytest.mark.parametrize("how", ["detached", "offline folder", "offline mount"])
def test_an_erasure_is_no_rival_change(server, owner, mount_of, secret, how):
    for name in ("d.md", "e.md", "kept.md"):
        owner.put(name, b"# " + name.encode() + b"\nkey " + secret + b"\n")
    with Proxy(server.url) as proxy:
        away = mount_of(behind(proxy, owner), **({} if "mount" in how else {"kind": Attached}))
        away.sh("cat *.md")
        if how == "detached":
            away.detach()
        else:
            proxy.stop()
            wait_for(lambda: not away.status()["connected"])
        away.sh("rm d.md kept.md; sed -i '/^key/s/$/ more/' e.md")
        owner.put("kept.md", b"new words\nkey " + secret + b"\n")
        forget_on_the_server(owner, secret).raise_for_status()
        (away if how == "detached" else proxy).start()
        expected = {
            "e.md": b"# e.md\nkey " + MARKER + b" more\n",
            "kept.md": b"new words\nkey " + MARKER + b"\n",
        }
        wait_for(lambda: owner.files() == expected, timeout=60)
        wait_until_gone(secret, away.state, away.path)
        assert not (away / "d.md").exists()
        away.unmount()


def test_only_files_that_had_this_text_are_named(server, owner, mount_of, secret):
    owner.put("first.md", secret)
    owner.put("second.md", other := secret.upper())
    mount = mount_of(server.backend(owner))
    seen(mount, owner.files())
    assert forget(mount, secret).stdout.endswith(b"first.md (1 version)\n")
    said = forget(mount, other).stdout
    assert b"second.md (1 version)" in said and b"first.md" not in said
