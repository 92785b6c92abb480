"""While a long merge is held at a gate, a real mount or attached folder goes on answering."""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from subprocess import PIPE, Popen

import pytest

from tests.support import backends
from tests.support.folders import Attached
from tests.support.mounts import brainfs, starting_with
from tests.support.servers import wait_for

GATE = """
import importlib, pathlib, threading, time
gate = pathlib.Path({folder!r})
def hold(module, name):
    module = importlib.import_module(module)
    function = getattr(module, name)
    def held(*arguments, **options):
        is_loop = threading.current_thread() is threading.main_thread()
        with (gate / "calls").open("a") as calls:
            calls.write("loop\\n" if is_loop else "thread\\n")
        while not is_loop and not (gate / "open").exists():
            time.sleep(0.01)
        return function(*arguments, **options)
    setattr(module, name, held)
hold({module!r}, {name!r})
"""
EDITOR = """
import os, pathlib, sys
note = pathlib.Path(sys.argv[1])
text = note.read_bytes().replace(b"line 9\\n", b"edited line 9\\n")
print(flush=True)
sys.stdin.read()
"""
SAVES = {
    "close": "note.write_bytes(text)",
    "rename": "new = note.with_suffix('.new'); new.write_bytes(text); new.replace(note)",
    "fsync": "file = note.open('wb', buffering=0); file.write(text); os.fsync(file.fileno())",
}
LONG = b"".join(b"line %d\n" % number for number in range(5000))


def edited(text, *numbers):
    for number in numbers:
        text = text.replace(b"line %d\n" % number, b"edited line %d\n" % number)
    return text


class Gate:
    """It holds each call of one function in a thread, and notes where each call ran."""

    def __init__(self, folder):
        self.folder = folder
        self.pool = ThreadPoolExecutor()
        (folder / "calls").touch()

    def at(self, module="brainfs.stores.merge", name="merge"):
        code = GATE.format(folder=str(self.folder), module=module, name=name)
        return starting_with(code, self.folder)

    def calls(self):
        return (self.folder / "calls").read_text().split()

    def hold(self, call, *arguments):
        result = self.pool.submit(call, *arguments)
        wait_for(self.calls)
        return result

    def open(self):
        (self.folder / "open").touch()


@pytest.fixture
def server(own_server):
    return own_server


@pytest.fixture
def gate(tmp_path):
    yield (gate := Gate(tmp_path))
    gate.open()
    gate.pool.shutdown(wait=False)


@pytest.fixture
def saving(proxied, proxy, mount_of, gate):
    """Has a program save an edit of a note in which another has made an unsent one meanwhile."""
    programs = []

    def start(text, save):
        proxied.brain.put("n.md", text)
        proxied.brain.put("other", b"other\n")
        proxied.env = gate.at()
        mount = mount_of(proxied)
        mount.sh("ls; cat other")
        command = [sys.executable, "-SIc", EDITOR + save, mount / "n.md"]
        programs.append(editor := Popen(command, stdin=PIPE, stdout=PIPE, process_group=0))
        editor.stdout.readline()
        proxy.stop()
        mount.sh("sed -i 's/^line 1$/edited &/' n.md")
        editor.stdin.close()
        wait_for(gate.calls)
        return mount, editor

    yield start
    gate.open()
    for program in programs:
        with program:
            program.kill()


@pytest.mark.parametrize("way", SAVES)
def test_a_mount_answers_while_a_save_is_merged(saving, proxied, proxy, gate, way):
    mount, editor = saving(LONG, SAVES[way])
    assert mount.status()["queue"]
    # The kernel locks the folder during a rename.
    assert way == "rename" or mount.sh("cat other; echo new > new").stdout == "other\n"
    assert editor.poll() is None
    gate.open()
    wait_for(lambda: mount.sh("cat n.md").stdout.encode() == edited(LONG, 1, 9))
    proxy.start()
    mount.sync()
    assert proxied.brain.get("n.md") == edited(LONG, 1, 9)
    assert "loop" not in gate.calls()


def test_what_is_appended_during_the_merge_is_kept(saving, gate):
    mount, editor = saving(LONG, SAVES["close"])
    with (mount / "n.md").open("ab", buffering=0) as note:
        note.write(b"more\n")
        gate.open()
    assert editor.wait(60) == 0
    wait_for(lambda: mount.sh("cat n.md").stdout.encode() == edited(LONG, 1, 9) + b"more\n")
    assert "loop" not in gate.calls()


def test_a_note_that_is_removed_during_the_merge_stays_away(saving, gate):
    mount, editor = saving(LONG, SAVES["close"])
    mount.sh("rm n.md")
    gate.open()
    assert editor.wait(60) == 0
    assert mount.sh("ls").stdout == "other\n"


def test_emptying_a_note_is_merged_in_a_thread_and_a_sync_waits_for_it(
    saving, proxied, proxy, gate
):
    mount, _ = saving(LONG, "note.write_bytes(b'')")
    assert mount.sh("cat other").stdout == "other\n"
    proxy.start()
    gate.open()
    mount.sync()
    assert sorted(proxied.brain.files().values()) == [b"", edited(LONG, 1), b"other\n"]
    assert "loop" not in gate.calls()


def test_a_short_merge_takes_no_thread(saving, gate):
    mount, editor = saving(short := LONG[:700], SAVES["close"])
    assert editor.wait(60) == 0
    wait_for(lambda: mount.sh("cat n.md").stdout.encode() == edited(short, 1, 9))
    assert gate.calls() == ["loop"]


@pytest.mark.parametrize(
    "function", [("brainfs.stores.merge", "merge"), ("brainfs.text.merge", "includes")]
)
def test_a_folder_answers_while_a_save_is_merged(server, mount_of, gate, function):
    backend = backends.on_server(server)
    backend.brain.put("n.md", LONG)
    backend.env = gate.at(*function)
    folder = mount_of(backend, kind=Attached)
    assert (folder / "n.md").read_bytes() == LONG
    backend.brain.put("n.md", theirs := edited(LONG, 1))
    wait_for(lambda: (folder / "n.md").stat().st_size == len(theirs))
    folder.sync()
    os.kill(folder.pid, signal.SIGSTOP)  # So that both files are in one batch.
    folder.put("n.md", edited(LONG, 9))
    folder.put("short.md", b"short\n")
    gate.hold(os.kill, folder.pid, signal.SIGCONT)
    assert folder.status()["pid"] == folder.pid
    wait_for(lambda: backend.brain.get("short.md") == b"short\n")
    gate.open()
    folder.sync()
    both = {"n.md": edited(LONG, 1, 9), "short.md": b"short\n"}
    wait_for(lambda: folder.files() == backend.brain.files() == both)
    assert "loop" not in gate.calls()


def test_a_mount_answers_while_a_conflict_is_resolved(server, mount_of, gate):
    backend = backends.on_server(server)
    backend.brain.put("n.md", b"one\n")
    backend.brain.put("n.conflict-host-20260101T000000Z.md", b"two\n")
    backend.env = gate.at("brainfs.text.diff", "differences")
    mount = mount_of(backend)
    resolving = gate.hold(
        lambda: brainfs("resolve", mount / "n.md", "--take", "both", env=mount.env)
    )
    assert mount.sh("cat n.md").stdout == "one\n"
    gate.open()
    assert resolving.result(60).returncode == 0
    assert mount.sh("cat n.md").stdout == "one\ntwo\n"
    assert "loop" not in gate.calls()
