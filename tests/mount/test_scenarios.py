"""Faults that users of other network filesystems have hit, each with its right outcome."""

import base64
import errno
import os
import signal
import subprocess
import time

import pytest

from tests.support import backends
from tests.support.mounts import tree
from tests.support.servers import Server, is_hidden, wait_for


def published(proxy):
    """Every operation that reached the server, as (type, path, content)."""
    return [
        (op["type"], op["path"], base64.b64decode(op.get("content_base64", "")))
        for request in proxy.requests
        for op in request.ops
        if not is_hidden(op["path"]) and not is_hidden(op.get("to", ""))
    ]


def test_a_rename_races_a_pending_upload(via, remote):
    mount = via()
    for pause in ("0", "0.06", "0.07", "0.08", "0.1"):
        mount.sh(f"echo new{pause} >t; : >f; sleep {pause}; mv t f; sync .")
        assert remote.files() == {"f": f"new{pause}\n".encode()}


def test_a_pending_upload_does_not_outlive_its_folder(via, remote):
    mount = via()
    for pause in ("0", "0.06", "0.07", "0.08", "0.1"):
        mount.sh(f"mkdir d; echo x >d/f; sleep {pause}; mv d e; sleep {pause}; rm -r e")
    assert os.listdir(mount.remount().path) == []
    assert remote.files() == {}


def test_truncation_is_not_published_early(via, proxy):
    mount = via(f=b"old\n")
    mount.sh("{ sleep 4; echo x; } >f & sleep 0.5; sync .; wait $!; sync .")
    assert published(proxy) == [("write", "f", b"x\n")]


@pytest.mark.parametrize("backupcopy", ["no", "yes"])
def test_an_editors_save_is_one_write(via, proxy, backupcopy):
    mount = via(**{"note.md": b"old\n"})
    result = mount.sh(
        "vim -u NONE -N -i NONE -T dumb --not-a-term -X "
        f"--cmd 'set directory=. backupdir=. backupskip= writebackup backupcopy={backupcopy}' "
        "-c s/old/one/ -c w -c 'sleep 1500m' -c s/one/two/ -c w -c 'sleep 1500m' -c checktime -c q "
        "note.md; sync ."
    )
    assert published(proxy) == [("write", "note.md", b"one\n"), ("write", "note.md", b"two\n")]
    assert "changed" not in result.stdout


def test_the_mtime_does_not_move_at_upload(via):
    first, second = via().sh("echo x >f; stat -c %y f; sleep 3; stat -c %y f").stdout.splitlines()
    assert first == second


@pytest.mark.parametrize("end", ["fusermount3", "SIGTERM", "SIGKILL"])
def test_unmounting_drops_no_write(via, remote, end):
    mount = via()
    (mount / "f").write_text("x")
    if end == "fusermount3":
        subprocess.run(["fusermount3", "-u", mount.path], check=True)
        mount.wait_for_exit()
    else:
        mount.kill(getattr(signal, end))
    if end == "SIGKILL":
        mount.start().sync()
    assert remote.files() == {"f": b"x"}


def test_an_upload_does_not_overwrite_someones_edit(via, remote):
    mount, other = via(f=b"start\n"), via()
    mount.sh(
        'exec 3<>f; echo mine >&3; echo theirs >"$B/f"; sync "$B/f"; exec 3>&-; sync .',
        B=other.path,
    )
    files = remote.files()
    assert files.pop("f") == b"theirs\n"
    assert list(files.values()) == [b"mine\n\n"]


def test_what_the_change_feed_misses_shows_within_a_second(via, remote, proxy):
    mount = via(old=b"1")
    assert mount.sh("find . -type f; cat old").stdout == "./old\n1"
    proxy.events = "silent"
    remote.put("x/y/f", b"")
    remote.put("old", b"2")
    time.sleep(1)
    assert mount.sh("find . -type f; cat old").stdout == "./old\n./x/y/f\n2"


def test_a_renames_source_has_vanished(via, remote, proxy):
    proxy.events = "silent"
    mount = via("-o", "cache_ttl=600,noprefetch", unread=b"1", read=b"2")
    wait_for(lambda: mount.status()["events"])
    mount.sh("stat unread; cat read")
    remote.delete("unread")
    remote.delete("read")
    mount.sh("mv unread g; mv read kept; echo later > h; sync .")
    assert remote.files() == tree(mount.path) == {"h": b"later\n", "kept": b"2"}


def test_a_dead_server_freezes_nothing(tmp_path, mount_of):
    with Server(tmp_path / "server") as server:
        backend = backends.on_server(server)
        backend.brain.put("cached", b"1")
        backend.brain.put("uncached", b"2")
        mount = mount_of(backend, "-o", "noprefetch")
        assert (mount / "cached").read_bytes() == b"1"
        server.freeze()
        time.sleep(1.1)
        with pytest.raises(OSError) as caught:
            (mount / "uncached").read_bytes()
        assert caught.value.errno == errno.EIO
        assert mount.sh("cat cached; ls; echo 3 >> queued").stdout == "1cached\nuncached\n"
        assert mount.status()["connected"] is False
        server.thaw()
        wait_for(lambda: backend.brain.get("queued") == b"3\n")
        assert (mount / "uncached").read_bytes() == b"2"
        server.freeze()
        (mount / "late").write_text("4")
        assert "1 change still queued" in mount.unmount().stderr


@pytest.mark.first_backend("on-serve")
def test_invalidation_does_not_deadlock(via, server, tmp_path):
    mount, other = via(f=b"x"), via()
    mount.sh(
        """
        (trap 'touch "$DONE"' EXIT; cd "$B"
         for i in $(seq $COUNT); do echo $i > n$i; done; sync .; rm n*; sync .) &
        until test -e "$DONE"; do cat f; ls -l || true; done > /dev/null
        wait $!
        """,
        B=other.path,
        DONE=tmp_path / "done",
        COUNT=150 if server.kind == "py" else 1000,  # It indexes the whole brain at each write.
    )
    wait_for(lambda: os.listdir(mount.path) == ["f"])
    mount.unmount()


def test_a_log_held_open_is_sent_and_a_copy_in_progress_is_not(via, remote):
    mount = via()
    with (
        open(mount / "copy", "wb", buffering=0) as copy,
        open(mount / "appended", "ab", buffering=0) as appended,
        open(mount / "written", "wb", buffering=0) as written,
    ):
        copy.write(bytes(3 * 1024 * 1024))
        for expected in (b"line\n", b"line\nline\n"):
            appended.write(b"line\n")
            written.write(b"line\n")
            wait_for(lambda: remote.files() == dict.fromkeys(("appended", "written"), expected))  # noqa: B023
        mount.sync()
        assert remote.get("copy") is None
    wait_for(lambda: remote.get("copy"))
