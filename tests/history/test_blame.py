"""Who wrote each line."""

import getpass

import pytest

from brainfs.engine import undoing
from brainfs.engine.history.lives import FileLife, Stage
from brainfs.engine.history.records import ContentRef
from tests.support import backends
from tests.support.folders import Attached
from tests.support.history import json_lines, log, run, seen
from tests.support.proxy import Proxy
from tests.support.tokens import TokenServer

USER = getpass.getuser()


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    with TokenServer(tmp_path_factory.mktemp("blame")) as server:
        yield server


@pytest.fixture
def team(named):
    brain = named.new_brain()
    return [named.seen_by(name, brain) for name in ("laptop", "scout", "ann")]


def blamed(mount, path):
    lines = json_lines(run(mount, "blame", path, "--json"))
    return [(line["text"], line["author"] and line["author"].split(" (")[0]) for line in lines]


@pytest.mark.parametrize("how", ["mount", "noprefetch", "no daemon"])
def test_a_new_machine_gets_the_authors_through_renames(named, team, mount_of, how):
    laptop, scout, ann = team
    ann.put("a.md", b"one\ntwo\nsame")
    scout.put("a.md", b"one\n2\nsame\nmore\n")
    ann.rename("a.md", "b.md")
    ann.append("b.md", b"last\n")
    ann.put("n.md", b"overwritten\n")
    scout.rename("b.md", "n.md")
    ann.put("saved", b"one\r\n2\r\nnew\r\nsame\r\nmore\r\nlast\r\n")
    ann.rename("saved", "n.md")
    backend = named.backend(laptop)
    if how == "no daemon":
        (mount := mount_of(backend, kind=Attached, start=False)).once()
    else:
        mount = mount_of(backend, *(["-o", how] if how != "mount" else []))
    lines = json_lines(run(mount, "blame", "n.md", "--json", **backend.env))
    assert [(line["line"], line["text"], line["author"]) for line in lines] == [
        (1, "one", "ann"),
        (2, "2", "scout"),
        (3, "new", "ann"),
        (4, "same", "ann"),
        (5, "more", "scout"),
        (6, "last", "ann"),
    ]
    changes = json_lines(run(mount, "log", "n.md", "--json", **backend.env))
    (edit,) = (one for one in changes if (one["path"], one["action"]) == ("a.md", "edit"))
    assert lines[1] == {"line": 2, "text": "2"} | {
        k: edit[k] for k in ("author", "time", "version")
    }


@pytest.mark.parametrize("script", ["sed -i s/two/mine/ n.md", "echo mine >>n.md"])
@pytest.mark.parametrize("is_saved_first", [True, False])
def test_a_merged_line_belongs_to_its_writer(named, team, mount_of, script, is_saved_first):
    laptop, scout, ann = team
    ann.put("n.md", b"one\ntwo\n")
    with Proxy(named.url) as proxy:
        backend = named.backend(laptop)
        backend.arguments[backend.arguments.index(named.url)] = proxy.url
        seen(mount := mount_of(backend), {"n.md": b"one\ntwo\n"})
        proxy.stop()
        ann.put("n.md", b"ann\none\ntwo\n")
        for is_save in (is_saved_first, not is_saved_first):
            if is_save:
                mount.sh(script)
                log(mount)
            else:
                scout.put("n.md", b"ann\nscout\none\ntwo\n")
        assert b"may be missing" in run(mount, "blame", "n.md").stderr
        proxy.start()
        mount.sync()
        seen(mount, laptop.files())
        mine = [("two", "ann")] * ("echo" in script) + [("mine", USER)]
        assert blamed(mount, "n.md") == [("ann", "ann"), ("scout", "scout"), ("one", "ann"), *mine]
        run(mount, "restore", "n.md", "--by", "scout")
        assert blamed(mount, "n.md") == [("ann", "ann"), ("one", "ann"), *mine]
        mount.unmount()


def test_a_save_over_a_line_that_arrived_meanwhile_does_not_take_it(named, team, mount_of):
    laptop, scout, ann = team
    ann.put("n.md", b"one\ntwo\n")
    seen(mount := mount_of(named.backend(laptop)), ann.files())
    with (mount / "n.md").open("r+b") as file:
        file.write(b"ONE")
        scout.append("n.md", b"scout\n")
    mount.sync()
    seen(mount, {"n.md": b"ONE\ntwo\nscout\n"})
    assert blamed(mount, "n.md") == [("ONE", USER), ("two", "ann"), ("scout", "scout")]


def test_unknown_authors_control_codes_and_what_is_no_text(mount_of, tmp_path):
    local = backends.on_disk(tmp_path / "home")
    files = {"n.md": b"old\n", "binary": b"\0", "d/empty": b""}
    for path, data in files.items():
        local.brain.put(path, data)
    seen(mount := mount_of(local), files)
    mount.sh(
        r"""cp /bin/sh ../"$(printf 's\033h')"; ../s?h -c "printf '\033]0;x\007\377\n' >>n.md" """
    )
    old, new = run(mount, "blame", "n.md").stdout.decode().splitlines()
    assert old.split()[3:] == ["?", "1", "old"]
    assert new.isprintable() and new.endswith("2  \\x1b]0;x\\x07\ufffd") and USER in new
    assert blamed(mount, "n.md") == [("old", None), ("\x1b]0;x\x07\ufffd", USER)]
    assert blamed(mount, "d/empty") == []
    for path, cause in (("binary", b"not text"), ("d", b"not a file"), ("x", b"no such file")):
        assert cause in run(mount, "blame", path, code=1).stderr


async def test_appends_in_a_row_are_undone_in_one_step_whatever_streams_they_are_in():
    class Streams:
        async def read(self, content, offset, length):
            return (b"b" if content.stream == 3 else b"a") * length

    stages = [Stage(ContentRef(1 + size // 1000, size), size % 2 == 0) for size in range(2, 2000)]
    rewritten = Stage(ContentRef(3, 2000), False)
    life = FileLife(ContentRef(1, 1), [*stages, rewritten], "log", "log", None)
    steps = [(life.start, stages), (stages[-1].content, [rewritten])]
    assert await undoing._steps(Streams(), life) == steps
