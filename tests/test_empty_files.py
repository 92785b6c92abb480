"""An empty file is no rival to a new one with text. One that was emptied on purpose is."""

import pytest

from brainfs.stores.base import MIB
from brainfs.text.merge import MERGE_LIMIT
from tests.mount.test_conflicts import shorten
from tests.mount.test_swaps import before, fills
from tests.support import backends
from tests.support.folders import Attached, files_in
from tests.support.mounts import ForkedMount
from tests.support.proxy import Proxy
from tests.support.servers import wait_for
from tests.support.web import HANG_UP

TEXTS = {
    "day.md": b"---\ntags: [a]\n---\nwords",
    "day.log": b"a line\n",
    "day.json": b'{"a": 1}\n',
    "day": b"\0binary",
    "day.bin": b"x" * (MERGE_LIMIT + 1),
    ".brainfsignore": b"*.tmp\n",
}
EMPTIES = dict.fromkeys(TEXTS, b"")
either_order = pytest.mark.parametrize(
    ("first", "second"), [(EMPTIES, TEXTS), (TEXTS, EMPTIES)], ids=["empty-first", "text-first"]
)
either_place = pytest.mark.parametrize("kind", [ForkedMount, Attached], ids=["mount", "folder"])


@pytest.fixture(params=["own_server", "quirky"])
def server(request):
    return request.getfixturevalue(request.param)


def brief(files):
    return {path: (len(data), data[:40]) for path, data in shorten(files).items()}


def put(brain, path, data):
    """A server takes only so much in one request."""
    brain.put(path, data[:MIB])
    for offset in range(MIB, len(data), MIB):
        brain.append(path, data[offset : offset + MIB])


def settled(place, brain):
    place.sync()
    wait_for(lambda: files_in(place.path) == brain.files())
    return brief(brain.files())


def apart(place, proxy, brain, ours, theirs):
    """Theirs reach the server first. A folder learns of them before it looks at ours."""
    proxy.stop()
    if isinstance(place, Attached):
        place.kill()
    for path, data in ours.items():
        (place / path).write_bytes(data)
    for path, data in theirs.items():
        put(brain, path, data)
    proxy.start()
    if isinstance(place, Attached):
        place.start()
    return settled(place, brain)


@either_place
@either_order
def test_the_text_has_the_name(proxied, proxy, mount_of, kind, first, second):
    place = mount_of(proxied, kind=kind)
    place.sh("ls")
    assert apart(place, proxy, proxied.brain, second, first) == brief(TEXTS)


@either_order
def test_the_same_when_a_folder_is_first_attached(server, mount_of, first, second):
    backend = backends.on_server(server)
    folder = mount_of(backend, kind=Attached, start=False)
    for path in TEXTS:
        put(backend.brain, path, first[path])
        folder.put(path, second[path])
    folder.once()
    assert brief(folder.files()) == brief(backend.brain.files()) == brief(TEXTS)


@either_place
@either_order
def test_the_same_when_theirs_come_just_before_the_commit(
    proxied, proxy, mount_of, kind, first, second
):
    place = mount_of(proxied, kind=kind)
    for path in ("day.md", "day"):
        before(proxy, "commit", lambda path=path: proxied.brain.put(path, first[path]))
        (place / path).write_bytes(second[path])
        assert settled(place, proxied.brain).keys() <= {"day.md", "day"}
        assert proxied.brain.get(path) == TEXTS[path]


def test_an_empty_file_that_was_never_read_and_is_made_again_is_no_rival(proxied, proxy, mount_of):
    proxied.brain.put("day.md", b"")
    mount = mount_of(proxied, "-o", "noprefetch")
    mount.sh("ls -l")
    ours, theirs = {"day.md": b"words\n"}, {"day.md": b""}
    assert apart(mount, proxy, proxied.brain, ours, theirs) == brief(ours)


@either_place
@pytest.mark.parametrize(("ours", "theirs"), [(b"", b"edited\n"), (b"edited\n", b"")])
def test_a_file_that_was_emptied_while_it_was_edited_is_a_conflict(
    proxied, proxy, mount_of, kind, ours, theirs
):
    proxied.brain.put("day.md", b"old\n")
    place = mount_of(proxied, kind=kind)
    assert (place / "day.md").read_bytes() == b"old\n"
    found = apart(place, proxy, proxied.brain, {"day.md": ours}, {"day.md": theirs})
    assert found == brief({"day.md": theirs, "day~.md": ours})


def test_a_base_that_is_not_here_does_not_count_as_empty(proxied, proxy, mount_of):
    proxied.brain.put("day.md", b"old\n")
    mount = mount_of(proxied, "-o", "noprefetch")
    mount.sh("ls -l")
    found = apart(mount, proxy, proxied.brain, {"day.md": b"new\n"}, {"day.md": b""})
    assert found == brief({"day.md": b"", "day~.md": b"new\n"})


def test_nor_does_one_that_a_folder_has_lost(server, mount_of):
    backend = backends.on_server(server)
    backend.brain.put("day.md", b"old\n")
    folder = mount_of(backend, kind=Attached, start=False)
    folder.once()
    blobs = [f for f in folder.state.rglob("*") if f.is_file() and f.read_bytes() == b"old\n"]
    assert blobs
    for blob in blobs:
        blob.write_bytes(b"bad\n")
    backend.brain.put("day.md", b"")
    folder.put("day.md", b"new\n")
    folder.once()
    assert shorten(backend.brain.files()) == {"day.md": b"", "day~.md": b"new\n"}


@pytest.mark.parametrize("path", ["day.md", "day.json"])
@pytest.mark.parametrize("stops", [False, True])
def test_an_empty_file_does_not_take_the_name_of_one_that_is_set_aside(
    quirky, mount_of, path, stops
):
    with Proxy(quirky.url) as proxy:
        backend = backends.on_server(quirky, proxy.url)
        backend.brain.put(path, b"1\n")
        mount = mount_of(backend)

        def race(request):
            backend.brain.put(path, b"")
            return HANG_UP if stops else proxy.forward(request)

        proxy.inject(fills, race, times=1)
        mount.sh(f"sed -i s/1/2/ {path}")
        assert settled(mount, backend.brain) == brief({path: b"2\n"})
