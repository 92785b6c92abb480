"""The commands in a folder that `attach --once` has left, and the daemon's start without Linux."""

import contextlib
import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from brainfs.daemon import attached
from brainfs.daemon.sockets import private_socket_path
from brainfs.daemon.state import is_occupied
from tests.support import backends
from tests.support.folders import files_in
from tests.support.portable import without_linux
from tests.support.servers import BRAINFS, wait_for

TEXT = b"one\ntwo\nthree\n"


def within(folder, *arguments, code=0):
    with contextlib.chdir(folder.path):
        result = folder.brainfs(*arguments)
    assert result.returncode == code and "Traceback" not in result.stderr, result.stderr
    return result


def test_the_commands_work_after_once(own_server, attach):
    served = backends.on_server(own_server)
    brain, folder = served.brain, attach(served, start=False)
    brain.put("a.md", TEXT)
    brain.put("both.md", b"theirs\n")
    folder.put("both.md", b"ours\n")
    folder.once()
    folder.put("a.md", b"one\nzebra\nthree\n")
    within(folder, "sync")
    assert brain.get("a.md") == b"one\nzebra\nthree\n"
    found = within(folder, "search", "zebra")
    assert (found.stdout, found.stderr) == ("a.md:2:zebra\n", "")
    assert "here" in within(folder, "log", "a.md").stdout
    assert "+zebra" in within(folder, "diff", "a.md").stdout
    within(folder, "restore", "a.md")
    assert (folder / "a.md").read_bytes() == brain.get("a.md") == TEXT
    within(folder, "forget", "a.md")
    kept = [*files_in(folder.state).values(), *files_in(folder / ".brainfs").values()]
    assert not any(b"zebra" in data for data in kept)
    assert "both.conflict-" in within(folder, "conflicts").stdout
    within(folder, "resolve", "both.md", "--take", "copy")
    assert folder.files() == brain.files() == {"a.md": TEXT, "both.md": b"ours\n"}
    state = json.loads(within(folder, "status", ".", "--json").stdout)
    assert (state["pid"], state["connected"], state["read_only"]) == (None, True, False)
    assert "(no daemon)" in within(folder, "status").stdout
    assert "needs the folder's daemon" in within(folder, "log", "--follow", code=1).stderr
    wait_for(lambda: not is_occupied(folder.state))


def test_status_has_what_a_pass_passed_over_or_could_not_do(serverless, attach):
    folder = attach(serverless, start=False)
    for name in ("id_ed25519_github", "id_rsa.bak", ".envrc.local", *"abcdef"):
        folder.put(name, TEXT)
    folder.put("back\\slash", TEXT)
    within(folder, *folder.command(), "--once", code=1)
    for name in "abcde":
        (folder / name).unlink()
    within(folder, "sync", code=1)
    state = json.loads(within(folder, "status", ".", "--json").stdout)
    assert "has lost 5 of its 6 files" in state["halted"]
    assert [one["path"] for one in state["problems"]] == ["back\\slash"]
    secrets = [one["path"] for one in state["passed_over"]]
    assert secrets == [".envrc.local", "id_ed25519_github", "id_rsa.bak"]
    for name in "abcde":
        folder.put(name, TEXT)
    assert json.loads(within(folder, "status", ".", "--json").stdout)["halted"] is None


def test_reading_changes_neither_side_and_says_where_they_differ(serverless, attach):
    serverless.brain.put("a.md", TEXT)
    folder = attach(serverless, start=False)
    folder.once()
    folder.put("draft.md", b"secret\n")
    serverless.brain.put("news.md", b"news\n")
    for command in (["search", "two"], ["log"], ["conflicts"], ["status"], ["restore", "-n", "."]):
        result = within(folder, *command)
        assert "differ in 'draft.md', 'news.md'" in result.stdout + result.stderr
    assert sorted(folder.files()) == ["a.md", "draft.md"]
    (folder / "draft.md").unlink()
    within(folder, "sync")
    assert sorted(serverless.brain.files()) == sorted(folder.files()) == ["a.md", "news.md"]
    assert "draft.md" not in within(folder, "log").stdout


def test_offline_it_reads_and_a_change_waits(proxied, proxy, attach):
    proxied.brain.put("a.md", TEXT)
    folder = attach(proxied, start=False)
    folder.once()
    folder.put("a.md", b"zebra\n")
    folder.once()
    proxy.stop()
    assert within(folder, "search", "zebra").stdout == "a.md:1:zebra\n"
    assert "+zebra" in within(folder, "diff", "a.md").stdout
    folder.put("b.md", b"new\n")
    said = within(folder, "status").stdout
    assert "offline" in said and "differ in 'b.md'" in said
    assert "not synced" in within(folder, "sync", code=1).stderr
    assert "not synced until" in within(folder, "restore", "a.md", code=1).stderr
    proxy.start()
    within(folder, "conflicts")
    assert proxied.brain.files() == {"a.md": b"zebra\n"}
    within(folder, "sync")
    assert proxied.brain.files() == folder.files() == {"a.md": TEXT, "b.md": b"new\n"}


def test_the_options_of_the_last_attach_hold_and_a_dry_run_changes_none(serverless, attach):
    serverless.brain.put("team/a.md", TEXT)
    folder = attach(serverless, "--subdir", "team", start=False)
    folder.once()
    folder.once("--dry-run")
    folder.put("b.md", TEXT)
    within(folder, "sync")
    folder.once("--read-only")
    folder.put("c.md", TEXT)
    assert "read-only" in within(folder, "sync", code=1).stderr
    assert sorted(serverless.brain.files()) == ["team/a.md", "team/b.md"]


@pytest.mark.parametrize("in_a_file", [False, True])
def test_a_token_is_used_again_only_for_its_server(proxied, proxy, attach, tmp_path, in_a_file):
    proxied.brain.put("a.md", TEXT)
    (file := tmp_path / "token").write_text("hunter2")
    folder = attach(proxied, *(["--token-file", file] * in_a_file), start=False)
    plain, folder.env = folder.env, folder.env | {"JB_TOKEN": "other" if in_a_file else "hunter2"}
    folder.once()
    seen = set()
    proxy.inject(lambda request: seen.add(request.headers.get("authorization")), proxy.lose_reply)
    within(folder, "sync")
    assert seen == {"Bearer hunter2"}
    assert not any(b"hunter2" in data for data in files_in(folder.state).values())
    wait_for(lambda: not is_occupied(folder.state))
    seen.clear()
    file.unlink()
    folder.env = plain | {"JB_TOKEN": "other", "JB_ENDPOINT": "http://127.0.0.1:1"}
    assert within(folder, "search", "two").stdout == "a.md:2:two\n"
    assert seen == {None}


def test_a_folder_cannot_name_its_own_state(serverless, attach, tmp_path):
    folder = attach(serverless, start=False)
    folder.once()
    shutil.copytree(folder.path, copy := tmp_path / "copy")
    shutil.copytree(folder.state, copy / ".brainfs", dirs_exist_ok=True)
    assert "not a brainfs mount" in folder.brainfs("sync", copy).stderr
    shutil.rmtree(folder.state)
    assert "attach the folder again" in within(folder, "sync", code=1).stderr
    assert not folder.state.exists()


def test_commands_and_passes_at_once_take_turns(serverless, attach):
    serverless.brain.put("a.md", TEXT)
    folder = attach(serverless, start=False)
    folder.once()
    folder.put("b.md", TEXT)
    commands = [["sync"], ["search", "two"], [*folder.command(), "--once"], ["log"], ["sync"]]
    options = {"cwd": folder.path, "env": folder.env, "stdout": subprocess.DEVNULL}
    started = [subprocess.Popen([*BRAINFS, *command], **options) for command in commands]
    assert [process.wait(100) for process in started] == [0] * len(commands)
    assert serverless.brain.files() == folder.files() == {"a.md": TEXT, "b.md": TEXT}


def test_a_reader_joins_another_and_a_killed_one_frees_the_folder(serverless, attach):
    serverless.brain.put("a.md", b"line\n" * 50_000)
    folder = attach(serverless, start=False)
    folder.once()
    folder.put("a.md", b"short\n")
    folder.once()
    options = {"cwd": folder.path, "env": folder.env, "stdout": subprocess.PIPE}
    with subprocess.Popen([*BRAINFS, "diff", "a.md"], **options) as stuck:
        try:
            assert stuck.stdout.readline()
            assert within(folder, "search", "short").stdout == "a.md:1:short\n"
            assert stuck.poll() is None
        finally:
            stuck.kill()
    wait_for(lambda: not is_occupied(folder.state))


def test_without_linux_the_daemon_starts_anew(proxied, attach, tmp_path):
    proxied.brain.put("a.md", TEXT)
    env = without_linux(tmp_path) | {"JB_TOKEN": "hunter2"}
    with (tmp_path / "site/sitecustomize.py").open("a") as file:
        file.write("import os; os.fork = None\n")
    folder = attach(proxied, "--debug", start=False)
    folder.env |= env
    folder.start()
    assert b"hunter2" not in Path(f"/proc/{folder.pid}/cmdline").read_bytes()
    assert folder.files() == {"a.md": TEXT} and " DEBUG " in folder.log()
    assert "attached already" in folder.brainfs(*folder.command()).stderr
    folder.detach()
    assert within(folder, "search", "two").stdout == "a.md:2:two\n"


def test_a_daemon_outlives_the_cleaning_of_its_temporary_files(serverless, attach):
    folder = attach(serverless)
    socket = private_socket_path(str(folder.path))

    def clean():
        for path in socket.parent.glob(f"{socket.stem}.*"):
            os.unlink(path)

    clean()
    assert "attached already" in folder.brainfs(*folder.command()).stderr
    wait_for(socket.exists)
    assert json.loads(folder.run("status", "--json").stdout)["pid"] == folder.pid
    folder.kill()
    clean()
    assert "has died" in folder.run("status").stderr
    folder.start().detach()
    assert not attached.is_listed(str(folder.path))
