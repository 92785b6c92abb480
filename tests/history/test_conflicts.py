"""`conflicts` and `resolve`."""

import pytest

from tests.support.history import json_lines, run, seen
from tests.support.servers import wait_for

BASE, THEIRS, OURS = b"top\nday: ?\nend\n", b"top\nday: Friday\nend\n", b"top\nday: Monday\nend\n"


@pytest.fixture
def mount(served, mount_of):
    """`d/n.md` has a conflict copy that was written here."""
    served.brain.put("d/n.md", BASE)
    mount = mount_of(served)
    seen(mount, {"d/n.md": BASE})
    with (mount / "d/n.md").open("r+b") as file:
        served.brain.put("d/n.md", THEIRS)
        file.write(OURS)
    mount.sync()
    return mount


def test_conflicts_lists_both_sides_and_the_difference(mount):
    (conflict,) = json_lines(run(mount, "conflicts", "--json", cwd="d"))
    assert conflict["path"] == "n.md" and (mount / "d" / conflict["copy"]).read_bytes() == OURS
    origins = conflict["current_by"]["origin"], conflict["copy_by"]["origin"]
    assert origins == ("elsewhere", "here") and conflict["copy_by"]["host"]
    assert "-day: Friday\n+day: Monday\n" in conflict["patch"]
    text = run(mount, "conflicts", "d/n.md").stdout.decode()
    assert text.startswith("d/n.md\n  current  20") and "+day: Monday" in text
    assert run(mount, "conflicts", "elsewhere").stdout == b"no conflicts\n"


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["--take", "current"], THEIRS),
        (["--take", "copy"], OURS),
        (["--take", "both"], b"top\nday: Friday\nday: Monday\nend\n"),
        (["--edit"], b"top\nday: Sunday\nend\n"),
    ],
)
def test_resolve_leaves_one_note(mount, served, arguments, expected):
    (copy,) = mount.status()["conflicts"]
    editor = "sed -i '/^<<<<<<< current/,/^=======/d; /^>>>>>>> copy/d; s/Monday/Sunday/'"
    said = run(mount, "resolve", "d/n.md", *arguments, EDITOR=editor, VISUAL="").stdout
    mount.sync()
    assert served.brain.files() == {"d/n.md": expected} and copy.encode() in said
    assert run(mount, "restore", "d").stdout == b"nothing to restore\n"
    run(mount, "restore", copy)
    assert (mount / copy).read_bytes() == OURS


def test_sync_and_unmount_name_a_copy_until_it_is_resolved(mount):
    (copy,) = mount.status()["conflicts"]
    for result in (mount.run("sync"), mount.unmount()):
        assert result.returncode == 0 and f"conflict copy: {copy!r}" in result.stderr
    mount.start()
    run(mount, "resolve", "d/n.md", "--take", "both")
    assert mount.run("sync").stderr == mount.unmount().stderr == ""


def test_an_unfinished_edit_changes_nothing(mount, served):
    before = served.brain.files()
    for editor, complaint in (("true", b"markers remain"), ("false", b"exited with code 1")):
        result = run(mount, "resolve", "d/n.md", "--edit", code=1, EDITOR=editor, VISUAL="")
        assert complaint in result.stderr
    assert b"has no conflict" in run(mount, "resolve", "d", "--take", "copy", code=1).stderr
    run(mount, "resolve", "d/n.md", code=2)
    mount.sync()
    assert served.brain.files() == before


def test_what_an_agent_writes_during_the_edit_is_merged(mount, served):
    url = f"{served.brain.http.base_url}documents/append?path=d/n.md"
    append = f"curl -sf -H content-type:application/octet-stream --data-binary $LINE '{url}'"
    editor = f"{append}; sed -i '/^<<<<<<< current/,/^=======/d; /^>>>>>>> copy/d'"
    run(mount, "resolve", "d/n.md", "--edit", EDITOR=editor, VISUAL="", LINE="added")
    mount.sync()
    assert served.brain.files() == {"d/n.md": OURS + b"added"}


def test_a_revived_file_is_listed_until_it_is_resolved(proxied, proxy, mount_of):
    brain = proxied.brain
    brain.put("n.md", BASE)
    mount = mount_of(proxied)
    seen(mount, {"n.md": BASE})
    proxy.stop()
    mount.sh("sed -i s/top/TOP/ n.md")
    brain.rename("n.md", "one.md")
    brain.put("two.md", BASE)
    proxy.start()
    wait_for(lambda: mount.status()["conflicts"] == ["n.md"])
    (conflict,) = json_lines(run(mount, "conflicts", "--json"))
    assert (conflict["kind"], conflict["path"], conflict["copy"]) == ("revived", "n.md", None)
    assert b"has no copy" in run(mount, "resolve", "n.md", "--take", "copy", code=1).stderr
    run(mount, "resolve", "n.md", "--take", "current")
    assert mount.status()["conflicts"] == [] and (mount / "n.md").exists()
