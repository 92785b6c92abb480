"""Commands whose work must grow in step with the past, as told by counts."""

from hypothesis import given
from hypothesis import strategies as st

from brainfs.text import patch
from brainfs.text.finding import Texts
from tests.support.history import run, seen
from tests.support.mounts import Mount, starting_with, tree

TELLS_OF_REQUESTS = """
import sys
sys.addaudithook(lambda event, _: event == "socket.connect" and print("asked", file=sys.stderr))
"""
TELLS_OF_LISTINGS = """
from brainfs.engine.brain import Brain

def names(brain, folder, names=Brain.names):
    with open({file!r}, "a") as file:
        print(folder, file=file)
    return names(brain, folder)

Brain.names = names
"""
BYTES = st.lists(st.sampled_from([b"a", b"b", b"\n"]), min_size=1, max_size=12).map(b"".join)


def test_patches_take_few_requests_and_a_folder_is_emptied_with_few_listings(
    local, mount_of, tmp_path
):
    listings, files = tmp_path / "listings", {f"d/{n}": b"%d\n" % n for n in range(40)}
    code = TELLS_OF_LISTINGS.format(file=str(listings))
    mount = mount_of(local, start=False, kind=Mount)
    mount.env |= starting_with(code, tmp_path)
    before = seen(mount.start(), {})
    mount.sh("mkdir d; for n in $(seq 0 39); do echo $n >d/$n; done")
    mount.sync()
    seen(mount, files)
    (tmp_path / "command").mkdir()
    telling = starting_with(TELLS_OF_REQUESTS, tmp_path / "command")
    for command in (["log", "-p"], ["diff", "--since", before]):
        result = run(mount, *command, **telling)
        assert all(b"\n+" + data in result.stdout for data in files.values())
        assert 0 < result.stderr.count(b"asked") < 10
    listings.write_text("")
    run(mount, "restore", ".", "--at", before, "--delete")
    assert 0 < listings.read_text().split().count("d") < 10 and tree(mount.path) == {}


def test_the_patch_of_an_append_splits_only_the_end_of_the_log(monkeypatch):
    log, split, lines_of = b"".join(b"%d\n" % n for n in range(1, 1001)), [], patch.lines_of
    monkeypatch.setattr(patch, "lines_of", lambda data: split.append(data) or lines_of(data))
    lines = [line.text for line in patch.patch(patch.File("a", log), patch.File("a", log + b"x\n"))]
    assert lines[3:] == ["@@ -998,3 +998,4 @@", " 998", " 999", " 1000", "+x"]
    assert sum(map(len, split)) < 50


@given(st.sets(BYTES), st.lists(BYTES).map(b"".join))
def test_each_of_many_texts_is_found_wherever_it_is(texts, data):
    ends = [data.index(text) + len(text) for text in texts if text in data]
    assert sorted(Texts(texts).ends_in(data)) == sorted(ends)


def test_a_file_is_searched_only_for_the_texts_whose_rarest_line_it_has():
    class Counting(bytes):
        def find(self, text):
            sought.append(text)
            return super().find(text)

    sought, notes = [], [b"---\nthe long line that all of them have\n%d\n" % n for n in range(100)]
    assert Texts(notes).ends_in(Counting(b"quoted: " + notes[7])) and sought == [notes[7]]
