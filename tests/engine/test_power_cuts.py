"""A power cut can spoil any blob that was not forced onto the disk. None may pass for a version."""

import pytest
import trio

from brainfs.engine.data.blobs import Blob, BlobPool
from brainfs.engine.data.version import Version
from tests.engine.test_brain import content, opened
from tests.support import face, flaky

OLD, NEW = b"old\n" * 3, b"new\n"
DAMAGE = {"emptied": lambda data: b"", "zeroed": lambda data: bytes(len(data))}


def spoil(folder, text, damage):
    blobs = [blob for blob in (folder / "blobs").iterdir() if blob.read_bytes() == text]
    assert blobs
    for blob in blobs:
        blob.write_bytes(DAMAGE[damage](text))


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("guard", flaky.GUARDS)
@pytest.mark.parametrize(("how", "spoilt"), [("append", OLD), ("write", OLD), ("write", NEW)])
async def test_the_bytes_of_a_batch_in_flight_are_checked_before_they_are_shown(
    tmp_path, nursery, autojump_clock, monkeypatch, guard, damage, how, spoilt
):
    flaky.run_threads_in_place(monkeypatch)
    server = flaky.Server(guard)
    server.set("n", OLD)
    store = flaky.FlakyStore(server, nursery)
    async with opened(store, tmp_path) as brain:
        await brain.read("n")
        store.faults.append("reply lost")
        store.races.append(lambda: setattr(store, "away", True))
        await getattr(face, how)(brain, "n", NEW)
        await trio.sleep(5)
        assert brain.report().queue
    spoil(tmp_path, spoilt, damage)
    store.away, expected = False, OLD + NEW if how == "append" else NEW
    async with opened(store, tmp_path) as brain:
        await brain.flush()
        assert content(await brain.read("n")) == expected
    assert server.documents() == {"n": expected}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("fault", ["away", "request lost", "half, reply lost"])
@pytest.mark.parametrize("guard", flaky.GUARDS)
@pytest.mark.parametrize("spoilt", [OLD, NEW])
async def test_a_spoilt_save_that_has_not_landed_holds_up_no_other(
    tmp_path, nursery, autojump_clock, monkeypatch, guard, fault, damage, spoilt
):
    flaky.run_threads_in_place(monkeypatch)
    server = flaky.Server(guard)
    server.set("n", OLD)
    store = flaky.FlakyStore(server, nursery)
    async with opened(store, tmp_path) as brain:
        await face.write(brain, "n", NEW, await brain.read("n"))
        store.away, store.faults = fault == "away", [] if fault == "away" else [fault]
        store.races.append(lambda: setattr(store, "away", True))
        await trio.sleep(5)
    spoil(tmp_path, spoilt, damage)
    store.away, store.races = False, []
    async with opened(store, tmp_path) as brain:
        await face.write(brain, "other", b"x")
        await trio.sleep(15)
        refused = [item.path for item in brain.report().queue]
    files = server.documents()
    assert files.pop("other") == b"x"
    if spoilt == NEW:
        assert (files, refused) == ({"n": OLD}, ["n"])
    elif fault.startswith("half") and guard == "routes":  # It needs a merge, and has no base.
        assert (sorted(files.values()), refused) == ([NEW, OLD], [])
    else:
        assert (files, refused) == ({"n": NEW}, [])


def test_a_copy_of_a_blob_from_an_earlier_run_is_in_doubt_until_it_is_checked(tmp_path):
    key = BlobPool(tmp_path).store(OLD).key
    pool = BlobPool(tmp_path)
    loaded = pool.decode(Blob, key)
    in_place, copied = pool.extend(loaded, b"1"), pool.extend(loaded, b"2")
    assert in_place.is_unchecked and copied.is_unchecked and not pool.store(OLD).is_unchecked
    assert in_place.intact() and not in_place.is_unchecked and copied.is_unchecked


@pytest.mark.parametrize("is_spoilt", [False, True])
@pytest.mark.parametrize(
    "derive",
    [
        lambda pool, blob: blob.head(blob.size - 1),
        lambda pool, blob: pool.concat(pool.store(NEW), blob, 1),
        lambda pool, blob: pool.join(blob, pool.store(NEW), 0),
        lambda pool, blob: pool.join(pool.store(NEW), Version(blob), 1),
    ],
)
def test_what_is_made_of_a_spoilt_blob_is_spoilt_too(tmp_path, derive, is_spoilt):
    key = BlobPool(tmp_path).store(OLD).key
    if is_spoilt:
        (tmp_path / key[0]).write_bytes(bytes(len(OLD)))
    pool = BlobPool(tmp_path)
    made = derive(pool, pool.decode(Blob, key))
    assert (made.is_spoilt, made.intact()) == (is_spoilt, not is_spoilt)
