"""Unsent changes in a state folder that no mount is using."""

import json
import os
import sqlite3
import sys
from pathlib import Path

import pytest

from tests.support import backends
from tests.support.mounts import ForkedMount, brainfs, doctor, force_unmount, sh
from tests.support.proxy import Proxy
from tests.support.servers import OwnServer


class UsualMount(ForkedMount):
    """One without `--state-dir`."""

    def command(self):
        return ["mount", *self.arguments, "--", self.source, self.path]


def leave_unsent(mount, proxy, script="echo words > note.md"):
    mount.sh("ls")
    proxy.stop()
    mount.sh(script)
    mount.unmount()
    proxy.start()


def alerts(mount):
    return [a for a in mount.status_by_command()["alerts"] if a["kind"] == "stranded"]


def send(command, mount):
    """Run a command that brainfs has given, as a user would."""
    script = f'brainfs() {{ "$PYTHON" -m brainfs "$@"; }}; {command}'
    try:
        assert "queued" not in sh(script, "/", PYTHON=sys.executable, **mount.env).stderr
    finally:
        for place in Path(mount.env["XDG_STATE_HOME"]).glob("brainfs/sending-*"):
            force_unmount(place)


@pytest.mark.parametrize("kind", [UsualMount, ForkedMount])
def test_a_mount_at_another_place_names_them_and_the_command(proxied, proxy, mount_of, kind):
    first = mount_of(proxied, "-o", "local_only=*.secret,history=90", kind=kind)
    leave_unsent(first, proxy, "echo words > note.md; echo mine > a.secret")
    overview = brainfs("status", env=first.env).stdout
    assert "left unsent changes to 'note.md' in" in overview
    assert "warn  The mount of" in doctor(env=first.env).stdout

    second = mount_of(proxied, kind=kind)
    (alert,) = alerts(second)
    assert f"{alert['message']} To send them, run: {alert['command']}\n" in second.started.stderr
    assert alert["command"] in second.run("status").stdout
    assert (alert["command"] in overview, "-o history=90" in alert["command"]) == (True, True)
    assert proxied.brain.files() == {}
    send(alert["command"], second)
    assert proxied.brain.files() == {"note.md": b"words\n"}
    assert (alerts(second), os.listdir(first.path)) == ([], [])
    assert "unsent" not in doctor(env=first.env).stdout


def test_so_does_one_with_the_url_spelled_another_way(mount_of, tmp_path):
    (token := tmp_path / "to ken").write_text("hunter2")
    token.chmod(0o600)
    with OwnServer(tmp_path / "server", "hunter2") as server, Proxy(server.url) as proxy:
        backend = backends.of(server, server.new_brain("-it's $HOME"), proxy.url)
        mount = mount_of(backend, "--token-file", token, kind=UsualMount)
        leave_unsent(mount, proxy)
        mount.arguments[1] = proxy.url.replace("127.0.0.1", "localhost")
        said = mount.start().started.stderr
        assert "hunter2" not in said
        send(said.partition("run: ")[2], mount)
        assert backend.brain.files() == {"note.md": b"words\n"}
        assert alerts(mount) == []


def test_a_killed_daemons_changes_on_garage(k2v_standin, mount_of):
    with Proxy(k2v_standin.url) as proxy:
        backend = backends.on_k2v(k2v_standin, [proxy.url])
        first = mount_of(backend)
        first.sh("ls")
        proxy.stop()
        first.sh("echo words > note.md")
        first.kill()
        proxy.start()
        second = mount_of(backend)
        send(alerts(second)[0]["command"], second)
        assert backend.brain.files() == {"note.md": b"words\n"}


@pytest.mark.parametrize("code", ["release", "release_86d88bb"])
def test_what_an_earlier_release_left(quirky, mount_of, request, code):
    """On this server, a journal of format 2 also remembers each commit."""
    with Proxy(quirky.url) as proxy:
        backend = backends.on_server(quirky, proxy.url)
        backend.brain.put("sent.md", b"1\n")
        old = mount_of(backend, kind=UsualMount, start=False)
        old.env |= request.getfixturevalue(code)
        old.start().sh("sed -i s/1/2/ sent.md; sync .")
        leave_unsent(old, proxy)
        new = mount_of(backend, kind=UsualMount)
        (alert,) = alerts(new)
        assert "unsent changes to 'note.md' in" in alert["message"]
        send(alert["command"], new)
    assert backend.brain.files() == {"note.md": b"words\n", "sent.md": b"2\n"}


def test_nothing_is_said_of_what_is_not_stranded(proxied, proxy, server, mount_of):
    first = mount_of(proxied)
    leave_unsent(first, proxy, "echo x > .note.md.swp")
    home = Path(first.env["XDG_STATE_HOME"]) / "brainfs"
    assert list(home.glob("elsewhere-*")) == []

    first.start().sh("ls")
    proxy.stop()
    first.sh("ln -s target link")
    assert "unsent" not in doctor(env=first.env).stdout
    first.unmount()
    proxy.start()
    other_brain = mount_of(backends.on_server(server))
    assert (other_brain.started.stderr, alerts(other_brain)) == ("", [])
    listed = brainfs("status", "--json", env=first.env)
    assert (bool(json.loads(listed.stdout)), "unsent changes" in listed.stderr) == (True, True)
    assert first.start().started.stderr == ""


def test_a_journal_that_cannot_be_read_is_named_and_left_alone(proxied, proxy, mount_of):
    mount = mount_of(proxied)
    leave_unsent(mount, proxy)
    journal = mount.state / "journal.db"
    database = sqlite3.connect(journal)
    database.execute("PRAGMA user_version = 999")
    database.close()
    assert "cannot be read: it is from a newer brainfs" in doctor(env=mount.env).stdout
    (log := mount.state / "journal.db-wal").write_bytes(b"the last changes")
    for wreck in (b"", b"x" * 5000):
        journal.write_bytes(wreck)
        assert f"{mount.state} may hold unsent changes" in doctor(env=mount.env).stdout
        assert (journal.read_bytes(), log.read_bytes()) == (wreck, b"the last changes")
