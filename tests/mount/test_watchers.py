"""inotify and `tail -f` on changes that were made elsewhere."""

import contextlib
import os
import subprocess
import time

from tests.support.servers import wait_for


@contextlib.contextmanager
def following(tmp_path, *command):
    output = tmp_path / "followed"
    with output.open("w") as stream:
        process = subprocess.Popen(command, stdout=stream, stderr=subprocess.STDOUT)
    try:
        yield output.read_text
    finally:
        process.kill()
        process.wait()


@contextlib.contextmanager
def watching(tmp_path, path, *options):
    events = "create,modify,close_write,delete,delete_self"
    command = ["inotifywait", "-m", "-e", events, "--format", "%e %f", *options, path]
    with following(tmp_path, *command) as heard:
        wait_for(lambda: "established" in heard())
        yield lambda: heard().splitlines()[2:]


def test_watchers_hear_a_remote_create_change_and_delete(mount, brain, tmp_path):
    wait_for(lambda: mount.status()["events"])
    with watching(tmp_path, mount.path) as heard:
        brain.put("f", b"1")
        wait_for(lambda: heard() == ["CREATE f", "MODIFY f", "CLOSE_WRITE,CLOSE f"])
        brain.put("f", b"22")
        wait_for(lambda: heard()[3:] == ["MODIFY f", "CLOSE_WRITE,CLOSE f"])
        brain.delete("f")
        wait_for(lambda: heard()[5:] == ["DELETE f"])


def test_nothing_is_written_back_and_own_writes_are_heard_once(via, remote, proxy, tmp_path):
    mount = via(**{"d/old": b"x"})
    wait_for(lambda: mount.status()["events"])
    with watching(tmp_path, mount.path, "-r") as heard:
        remote.put("new/f", b"kept")
        wait_for(lambda: "CREATE,ISDIR new" in heard())
        remote.delete("d/old")
        wait_for(lambda: "DELETE old" in heard())
        mount.sync()
        assert all(r.method == "GET" or r.path.endswith("read-many") for r in proxy.requests)
        mount.sh("echo x > own; sync .; cat own")
        time.sleep(0.5)
        own = [line for line in heard() if line.endswith("own")]
        assert own == ["CREATE own", "MODIFY own", "CLOSE_WRITE,CLOSE own"]
    assert remote.files() == {"new/f": b"kept", "own": b"x\n"}


def test_a_watcher_hears_a_folder_go_and_a_link_come(via, remote, tmp_path):
    mount, other = via(**{"d/old": b"x"}), via()
    wait_for(lambda: mount.status()["events"])
    assert os.listdir(mount / "d") == ["old"]
    with watching(tmp_path, mount.path) as heard:
        remote.delete("d/old")
        wait_for(lambda: "DELETE,ISDIR d" in heard())
        other.sh("ln -s x link; sync .")
        wait_for(lambda: "CREATE link" in heard())
        other.sh("rm link; sync .")
        wait_for(lambda: "DELETE link" in heard())


def test_a_script_is_not_opened_for_writing_since_it_could_not_be_run_then(via, remote, tmp_path):
    mount = via(script=b"#!/bin/sh\n", note=b"1")
    wait_for(lambda: mount.status()["events"])
    mount.sh("chmod +x script; sync .")
    with watching(tmp_path, mount.path) as heard:
        remote.put("script", b"#!/bin/sh\necho new\n")
        wait_for(lambda: "MODIFY script" in heard())
        remote.put("note", b"22")
        wait_for(lambda: "CLOSE_WRITE,CLOSE note" in heard())
        assert "CLOSE_WRITE,CLOSE script" not in heard()
    assert mount.sh("./script").stdout == "new\n"


def test_a_watch_on_one_file_hears_it_change_and_go(via, remote, tmp_path):
    mount = via(f=b"1")
    wait_for(lambda: mount.status()["events"])
    with watching(tmp_path, mount / "f") as heard:
        remote.put("f", b"2")
        wait_for(lambda: "MODIFY " in heard())
        remote.delete("f")
        wait_for(lambda: "DELETE_SELF " in heard())


def test_tail_follows_an_agents_log(via, remote, tmp_path):
    mount = via(log=b"0\n")
    with following(tmp_path, "tail", "-f", mount / "log") as printed:
        wait_for(lambda: printed() == "0\n")
        remote.append("log", b"1\n")
        wait_for(lambda: printed() == "0\n1\n")
        mount.sh("echo 2 >> log; sync log")
        remote.append("log", b"3\n")
        wait_for(lambda: printed() == "0\n1\n2\n3\n")
