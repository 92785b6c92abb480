"""Both sides changed something, here while the mount was offline."""

import re

import pytest

from tests.support.mounts import tree
from tests.support.servers import wait_for

TEXT = b"1\n2\n3\n"
# Our script, their operations, and the outcome, with ~ for the middle of a conflict copy's name.
CASES = {
    "edits apart": ("sed -i s/1/A/ f.md", [("put", "f.md", b"1\n2\nC\n")], {"f.md": b"A\n2\nC\n"}),
    "edits overlap": (
        "sed -i s/2/A/ f.md",
        [("put", "f.md", b"1\nB\n3\n")],
        {"f.md": b"1\nB\n3\n", "f~.md": b"1\nA\n3\n"},
    ),
    "the same edit": ("echo x > f.md", [("put", "f.md", b"x\n")], {"f.md": b"x\n"}),
    "edit and their append": (
        "sed -i 1d f.md",
        [("append", "f.md", b"4\n")],
        {"f.md": b"2\n3\n4\n"},
    ),
    "append and their edit": ("echo 4 >> f.md", [("put", "f.md", b"x\n")], {"f.md": b"x\n4\n"}),
    "edit then append": (
        "sed -i 1d f.md; echo 5 >> f.md",
        [("append", "f.md", b"4\n")],
        {"f.md": b"2\n3\n4\n5\n"},
    ),
    "edit and their delete": ("echo x > f.md", [("delete", "f.md")], {"f.md": b"x\n"}),
    "delete and their edit": ("rm f.md", [("put", "f.md", b"x")], {"f.md": b"x"}),
    "delete and their delete": ("rm f.md", [("delete", "f.md")], {}),
    "create and their create": (
        "echo a > g",
        [("put", "g", b"b\n")],
        {"f.md": TEXT, "g": b"b\n", "g~": b"a\n"},
    ),
    "touch and their create": ("touch g", [("put", "g", b"b")], {"f.md": TEXT, "g": b"b"}),
    "rename and their edit": ("mv f.md g", [("put", "f.md", b"x")], {"g": b"x"}),
    "rename, edit and their edit": (
        "mv f.md g; echo a > g",
        [("put", "f.md", b"x")],
        {"f.md": b"x", "g": b"a\n"},
    ),
    "rename and their create": ("mv f.md g", [("put", "g", b"x")], {"g": b"x", "g~": TEXT}),
    "edit and their rename": (
        "echo a > f.md",
        [("rename", "f.md", "g")],
        {"g": b"a\n"},
    ),
    "file and their folder": (
        "echo a > g",
        [("put", "g/x", b"x")],
        {"f.md": TEXT, "g/x": b"x", "g~": b"a\n"},
    ),
    "folder and their file": (
        "mkdir g; echo a > g/a; echo b >> g/b",
        [("put", "g", b"x")],
        {"f.md": TEXT, "g": b"x", "g~/a": b"a\n", "g~/b": b"b\n"},
    ),
    "large folder and their file": (
        "mkdir g; for n in $(seq 12); do echo a > g/$n; done",
        [("put", "g", b"x")],
        {"f.md": TEXT, "g": b"x", **{f"g~/{n}": b"a\n" for n in range(1, 13)}},
    ),
}


def shorten(files):
    return {re.sub(r"\.conflict-[\w-]+", "~", path): data for path, data in files.items()}


@pytest.mark.parametrize("case", CASES)
def test_conflict(via, remote, proxy, case):
    ours, theirs, expected = CASES[case]
    mount = via(**{"f.md": TEXT})
    mount.sh("ls; cat f.md")
    proxy.stop()
    mount.sh(ours)
    for method, *arguments in theirs:
        getattr(remote, method)(*arguments)
    mount.remount()
    proxy.start()
    mount.sync()
    assert shorten(remote.files()) == expected
    wait_for(lambda: tree(mount.path) == remote.files())
    assert mount.status()["conflicts"] == [path for path in remote.paths() if "conflict" in path]


def test_a_rewrite_through_a_temporary_file_is_merged_with_an_edit_made_meanwhile(via, remote):
    mount = via(f=TEXT)
    mount.sh("exec sed s/1/A/ f > tmp")
    remote.put("f", b"1\n2\n3\n4\n")
    wait_for(lambda: (mount / "f").stat().st_size == 8)
    mount.sh("mv tmp f; sync .")
    assert remote.files() == {"f": b"A\n2\n3\n4\n"}


def test_overwriting_a_version_that_the_mount_has_shown_is_no_conflict(via, remote):
    mount = via(f=b"old")
    assert (mount / "f").read_bytes() == b"old"
    remote.put("f", b"theirs")
    wait_for(lambda: (mount / "f").stat().st_size == 6)
    mount.sh("echo mine > f; sync .")
    assert remote.files() == {"f": b"mine\n"}
