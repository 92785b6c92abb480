"""A folder on exFAT, which ignores letter case and has no modes, links or exchange of names."""

import os
import shutil
import subprocess
import unicodedata

import pytest

from brainfs.folder.disk import folded
from brainfs.stores.local.folder import BrainFolder
from tests.support.folders import Rig
from tests.support.mounts import needs_root

TEXT = b"one\ntwo\n"


@pytest.fixture(scope="module")
def exfat(tmp_path_factory):
    if not shutil.which("mount.exfat-fuse") and not os.environ.get("CI"):
        pytest.skip("needs exfat-fuse and exfatprogs")
    top = tmp_path_factory.mktemp("exfat")
    with (top / "image").open("wb") as image:
        image.truncate(16 * 1024 * 1024)
    (top / "disk").mkdir()
    subprocess.run(["mkfs.exfat", top / "image"], check=True, capture_output=True)
    subprocess.run(
        ["mount", "-t", "exfat-fuse", "-o", "loop", top / "image", top / "disk"], check=True
    )
    yield top / "disk"
    subprocess.run(["umount", "--lazy", top / "disk"], check=True)


@pytest.fixture
def on_exfat(rig, exfat, tmp_path):
    return Rig(tmp_path, path=exfat / tmp_path.name)


@needs_root
@pytest.mark.in_memory
async def test_a_rename_that_changes_only_case_is_a_rename(on_exfat, autojump_clock):
    rig = on_exfat
    await rig.start_with(
        {"here.md": b"1\n", "there.md": b"2\n", "d/a.md": b"3\n", "d/b.md": b"4\n"}
    )
    assert rig.attachment._disk.abilities.folds_names
    written = rig.server.entry("here.md").mtime_ns
    (rig / "here.md").rename(rig / "HERE.md")
    for old, new in (("there.md", "There.md"), ("d/a.md", "D/a.md"), ("d/b.md", "D/b.md")):
        rig.server.move(old, new)
    rig.server.set("D/b.md", b"edited\n")
    assert await rig.once() == {}
    assert rig.agreed() == {
        "HERE.md": b"1\n",
        "There.md": b"2\n",
        "D/a.md": b"3\n",
        "D/b.md": b"edited\n",
    }
    assert rig.server.entry("HERE.md").mtime_ns == written  # A write would have a new time.


@needs_root
async def test_names_that_differ_only_in_case_are_a_problem_and_never_a_delete(
    on_exfat, autojump_clock
):
    rig = on_exfat
    await rig.start_with({"note.md": TEXT, "d/a.md": TEXT})
    twins = {"Note.md": b"twin\n", "D/b.md": b"twin\n", "x.md": b"1\n", "X.md": b"2\n"}
    for path, data in twins.items():
        rig.server.set(path, data)
    for _ in range(2):
        problems = await rig.once()
        assert sorted(problems) == ["D", "D/b.md", "Note.md", "X.md"]
        assert "cannot tell its name from 'note.md'" in problems["Note.md"]
        assert rig.stored() == twins | {"note.md": TEXT, "d/a.md": TEXT}
    rig.server.set("note.md", None)
    await rig.once()
    assert rig.files()["Note.md"] == rig.server.get("Note.md") == b"twin\n"


async def test_names_that_differ_only_as_nfc_and_nfd_are_both_kept(rig, autojump_clock):
    """No disk that Linux has everywhere folds them. One that does is handled as for case."""
    names = [unicodedata.normalize(form, "caf\xe9.md") for form in ("NFC", "NFD")]
    await rig.start_with(files := {name: name.encode() for name in names})
    assert rig.agreed() == files and folded(names[0]) == folded(names[1].upper())


async def test_where_nfc_and_nfd_are_one_name_the_second_is_a_problem_and_never_a_delete(
    rig, autojump_clock, monkeypatch
):
    """The disk answers to either form of a name, as that of macOS does."""
    lstat, forms = BrainFolder.lstat, ("NFC", "NFD")

    def either(folder, path):
        found = (lstat(folder, unicodedata.normalize(form, path)) for form in forms)
        return next(filter(None, found), None)

    monkeypatch.setattr(BrainFolder, "lstat", either)
    first, second = (unicodedata.normalize(form, "caf\xe9.md") for form in forms)
    await rig.start_with({first: TEXT})
    rig.server.set(second, b"twin\n")
    for _ in range(2):
        problems = await rig.once()
        assert list(problems) == [second] and "cannot tell its name" in problems[second]
        assert (rig.files(), rig.stored()) == ({first: TEXT}, {first: TEXT, second: b"twin\n"})
