"""One table of saves beside an agent, on a real mount and in a real attached folder."""

import json
import subprocess
import sys
from typing import NamedTuple
from unittest.mock import ANY

import pytest

from tests.support import backends
from tests.support.folders import Attached, files_in
from tests.support.mounts import ForkedMount, agent
from tests.support.servers import BRAINFS, wait_for

# `theirs TEXT` has the agent store it, and goes on once n.md has it, without reading that.
# `program CODE` runs one process, which reads and writes the note itself.
TOOLS = rf"""
theirs() {{
    printf "$1" | put n.md
    until [ "$(stat -c %s n.md)" = $(printf "$1" | wc -c) ]; do sleep .02; done
}}
export -f theirs
program() {{
    {sys.executable} -SIc '
import os, pathlib, subprocess, sys
note = pathlib.Path("n.md")
def sh(script): subprocess.run(["bash", "-ec", script], check=True)
def theirs(text): sh(f"theirs {{text!r}}")
exec(sys.argv[1])' "$1"
}}
"""
OLD, NEW = "a\nb\nc\n", "a\nb\nc\nagent\n"
MINE, BOTH = "A\nb\nc\n", "A\nb\nc\nagent\n"
READ, ARRIVES = "text = note.read_text()", f"theirs({NEW!r})"
EDIT = 'note.write_text(text.replace("a\\n", "A\\n", 1))'
SYNC = 'sh("brainfs sync")'


def program(*steps):
    return "program \"$(cat <<'END'\n" + "\n".join(steps) + '\nEND\n)"'


class Case(NamedTuple):
    script: str
    # What n.md holds in the end, and what it holds once the trace, if any, has been merged back.
    result: str | None
    restored: str | None = None
    start: str | None = OLD


CASES = {
    # The writer itself has read the present version.
    "an edit": Case(program(READ, EDIT), MINE),
    "a line that was seen is edited around": Case(program(READ, ARRIVES, READ, EDIT), BOTH),
    "one of the lines that were seen is removed": Case(
        program(
            READ, r'theirs("a\nb\nc\nx\ny\n")', READ, r'note.write_text(text.replace("x\n", ""))'
        ),
        "a\nb\nc\ny\n",
    ),
    "a file that was read is deleted": Case(program(READ, "note.unlink()"), None),
    # It cannot have seen the newer version.
    "a line arrives": Case(program(READ, ARRIVES, EDIT), BOTH),
    "two lines arrive": Case(
        program(READ, ARRIVES, r'theirs("a\nb\nc\nagent\nmore\n")', EDIT), BOTH + "more\n"
    ),
    "a save by rename": Case(
        program(READ, ARRIVES, 'note = pathlib.Path("n.md~")', EDIT, 'note.replace("n.md")'), BOTH
    ),
    "a box is unticked": Case(
        program(
            *(READ, 'note.write_text("# T\\n[x] a\\n")', SYNC, READ),
            *(r'theirs("# T\n[x] a\nagent\n")', 'note.write_text("# T\\n[ ] a\\n")'),
        ),
        "# T\n[ ] a\nagent\n",
        start="# T\n[ ] a\n",
    ),
    "the same last line is added on both sides": Case(
        program(READ, r'theirs("title\nb\nc\n2\n")', 'note.write_text(text + "2\\n")'),
        "title\nb\nc\n2\n",
    ),
    "a line is removed, and an addition is saved and corrected": Case(
        program(
            *(READ, r'theirs("a\nb\n")', 'note.write_text(text + "tpyo\\n")'),
            *(SYNC, SYNC, 'note.write_text(text + "typo\\n")'),
        ),
        "a\nb\ntypo\n",
    ),
    "a script passes the text on": Case(
        f'text=$(sed s/a/A/ n.md); theirs {NEW!r}; echo "$text" >n.md', BOTH
    ),
    # A text is put back.
    "exactly what was read": Case(program(READ, ARRIVES, "note.write_text(text)"), OLD, NEW),
    "a copy from before": Case(f"cp n.md $T/bak; theirs {NEW!r}; cp $T/bak n.md", OLD, NEW),
    "a copy from before, after a look": Case(
        f"cp n.md $T/bak; theirs {NEW!r}; cat n.md; cp $T/bak n.md", OLD, NEW
    ),
    "a copy over a wreck with no words": Case("cp n.md $T/bak; theirs ''; cp $T/bak n.md", OLD),
    "the same bytes twice": Case(program(READ, ARRIVES, EDIT, SYNC, SYNC, EDIT), MINE, BOTH),
    # It may have seen the newer version.
    "a search has read the line": Case(
        program(READ, ARRIVES, 'sh("grep -r agent *")', EDIT), MINE, BOTH
    ),
    "a search has read the line, and another arrives": Case(
        program(READ, ARRIVES, 'sh("cat n.md")', r'theirs("a\nb\nnew\nc\nagent\n")', EDIT),
        "A\nb\nnew\nc\n",
        "A\nb\nnew\nc\nagent\n",
    ),
    "another program has edited around the line": Case(
        program(READ, ARRIVES, 'sh("sed -i s/c/C/ n.md")', SYNC, EDIT), MINE, "A\nb\nC\nagent\n"
    ),
    "a text that has nothing of the note": Case(
        f"cat n.md; theirs {NEW!r}; echo new >$T/t; cp $T/t n.md; true", "new\n", "new\nagent\n"
    ),
    # Deleting is a save too.
    "the note is deleted": Case(program(READ, ARRIVES, "note.unlink()"), None, NEW),
    "the note is deleted by rm": Case(f"set -m; cat n.md; theirs {NEW!r}; rm n.md", None, NEW),
    "a note that arrived is replaced after a search": Case(
        r"theirs 'agent\n'; cat n.md; echo mine >n.md", "mine\n", "agent\nmine\n", start=None
    ),
    "a note from the start is replaced after a look": Case("cat n.md; echo mine >n.md", "mine\n"),
    # The writer knows no version, or opens the file without reading it.
    "it is opened for both, and only written": Case(
        program(ARRIVES, 'file = open("n.md", "r+b", 0)', 'file.write(b"x\\n")', "file.truncate()"),
        "x\n",
        ANY,
    ),
    "a file is made over one that arrived": Case(
        r"theirs 'title\nagent\n'; printf 'title\nmine\n' >n.md",
        "title\nmine\n",
        "title\nagent\nmine\n",
        start=None,
    ),
    "a file is made over one that arrived and was cut": Case(
        r"theirs 'agent\nmore\n'; theirs 'agent\n'; echo mine >n.md", "mine\n", ANY, start=None
    ),
    "a file that was written here is written again": Case(
        "echo one >n.md; brainfs sync; set -m; /bin/echo two >n.md", "two\n", start=None
    ),
}


@pytest.fixture
def served(own_server):
    return backends.on_server(own_server)


@pytest.fixture(params=[ForkedMount, Attached], ids=["mount", "folder"])
def front(request, served, mount_of, tmp_path):
    """Starts a mount or a folder whose `script` runs beside an agent."""

    def start(**files):
        for path, text in files.items():
            served.brain.put(path, text.encode())
        place = mount_of(served, kind=request.param)

        def script(text):
            place.sh(f"{TOOLS}\n{text}", T=tmp_path, **agent(served.brain))
            place.sync()

        place.script = script
        return place

    return start


def agreed(place, brain):
    place.sync()
    wait_for(lambda: files_in(place.path) == brain.files())
    return {path: data.decode() for path, data in brain.files().items()}


def traces(place):
    assert place.run("log").returncode == 0
    return [alert for alert in place.status_by_command()["alerts"] if alert["kind"] == "replaced"]


def only(text):
    return {} if text is None else {"n.md": text}


@pytest.mark.parametrize("name", CASES)
def test_a_save_has_its_outcome(front, served, name):
    case = CASES[name]
    place = front(**only(case.start), other="stays\n")
    place.script(case.script)
    assert agreed(place, served.brain) == only(case.result) | {"other": "stays\n"}
    found = traces(place)
    assert len(found) == (case.restored is not None)
    for alert in found:
        place.script(alert["command"])
        assert "agent" in (now := agreed(place, served.brain))["n.md"]
        assert now == only(case.restored) | {"other": "stays\n"}
        assert traces(place) == []


@pytest.mark.parametrize("between", ["pass", SYNC])
def test_a_note_that_is_moved_aside_and_written_anew_keeps_the_line_or_a_trace(
    front, served, between
):
    place = front(**only(OLD))
    away, gone = 'note.rename("n.md.bak")', 'os.unlink("n.md.bak")'
    place.script(program(READ, ARRIVES, away, between, EDIT, between, gone))
    assert agreed(place, served.brain) == only(BOTH) or traces(place)


@pytest.mark.parametrize(
    "then",
    [
        ['note = note.rename("m.md")', SYNC, EDIT],
        ['note.rename("m.md")', SYNC, 'os.unlink("m.md")'],
        ['sh("ln -sf other n.md")'],
    ],
)
def test_a_line_outlives_what_is_done_to_its_files_name(front, served, then):
    place = front(**only(OLD), other="stays\n")
    place.script(program(READ, ARRIVES, *then))
    assert any(b"agent" in text for text in served.brain.files().values()) or traces(place)


@pytest.mark.parametrize(
    "script", ["mv n.md n.1; brainfs sync; echo new >n.md", "sed -i.bak 1d n.md; rm n.md.bak"]
)
def test_words_that_are_still_in_the_brain_leave_no_trace(front, served, script):
    place = front(**only(OLD), other="stays\n")
    place.script(f"cat n.md; theirs {NEW!r}; {script}")
    assert traces(place) == []


def test_rsync_has_not_read_the_file_that_it_opens(front, served):
    place = front(**only(OLD))
    place.script(f"theirs {NEW!r}; printf {MINE!r} >$T/t; rsync $T/t n.md")
    assert agreed(place, served.brain) == only(BOTH) or traces(place)


def test_a_line_that_was_seen_and_removed_stays_removed(front, served):
    place = front(**only(OLD))
    place.script(program(READ, ARRIVES, READ, r'note.write_text(text.replace("agent\n", "x\n"))'))
    assert agreed(place, served.brain) == only(OLD + "x\n")
    # Only a mount knows that it was the writer who read the line.
    assert bool(traces(place)) == isinstance(place, Attached)


@pytest.mark.parametrize(("name", "times"), [("n.md", 1), ("n.log", 2), ("n.jsonl", 2), ("log", 2)])
def test_in_a_folder_equal_lines_both_stay_only_in_a_log(served, mount_of, name, times):
    served.brain.put(name, b"title\n1\n")
    folder = mount_of(served, kind=Attached)
    folder.detach()
    folder.sh(f"echo 2 >>{name}")
    served.brain.put(name, b"TITLE\n1\n2\n")
    folder.once()
    assert folder.files() == served.brain.files() == {name: b"TITLE\n1\n" + b"2\n" * times}


@pytest.mark.parametrize("name", ["n.md", "n.log"])
@pytest.mark.parametrize("elsewhere", ["deleted", "renamed"])
@pytest.mark.parametrize("kind", [ForkedMount, Attached], ids=["mount", "folder"])
def test_an_offline_append_never_leaves_a_fragment(proxied, proxy, mount_of, kind, elsewhere, name):
    brain = proxied.brain
    brain.put(name, OLD.encode())
    brain.put("other", b"")
    place = mount_of(proxied, kind=kind)
    place.sh(f"cat {name}")
    proxy.stop()
    place.sh(f"echo new >>{name}")
    wait_for(lambda: place.status()["pending"])
    place.kill()
    brain.delete(name)
    if elsewhere == "renamed":
        brain.put(f"moved-{name}", OLD.encode())
    proxy.start()
    texts = set(agreed(place.start(), brain).values())
    assert OLD + "new\n" in texts and texts <= {"", OLD, OLD + "new\n"}


def test_a_single_pass_names_the_words_that_it_replaced(served, mount_of):
    served.brain.put("n.md", OLD.encode())
    folder = mount_of(served, kind=Attached, start=False)
    assert folder.once().stderr == ""
    served.brain.put("n.md", NEW.encode())
    folder.once()
    folder.sh("cat n.md")
    folder.put("n.md", MINE.encode())
    said = folder.once().stderr
    assert "n.md" in said and "--replaced" in said


def test_a_folder_that_release_cfe0663_left_goes_on(proxied, proxy, mount_of, release_cfe0663):
    """It has an unread version on the disk, and an edit and an append that are unsent."""
    brain = proxied.brain
    for name in ("unread.md", "edited.md", "added.md"):
        brain.put(name, OLD.encode())
    folder = mount_of(proxied, kind=Attached, start=False)
    old = [*BRAINFS, *map(str, folder.command())]
    subprocess.run([*old, "--once"], env=folder.env | release_cfe0663, check=True)
    brain.put("unread.md", NEW.encode())
    with subprocess.Popen(
        [*old, "--foreground"], env=folder.env | release_cfe0663, stdout=subprocess.PIPE
    ) as daemon:
        try:
            assert b"attached" in daemon.stdout.readline()
            proxy.stop()
            folder.sh(f"printf {MINE!r} >edited.md; echo ours >>added.md")
            status = [*BRAINFS, "status", str(folder.path), "--json"]
            env = folder.env | release_cfe0663
            wait_for(lambda: json.loads(subprocess.check_output(status, env=env))["pending"] == 2)
        finally:
            daemon.kill()
    folder.put("unread.md", MINE.encode())
    for name in ("edited.md", "added.md"):
        brain.put(name, NEW.encode())
    proxy.start()
    assert agreed(folder.start(), brain) == {
        "unread.md": BOTH,
        "edited.md": BOTH,
        "added.md": NEW + "ours\n",
    }
