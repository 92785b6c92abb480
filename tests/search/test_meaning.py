"""Search by meaning. The mount and the server run the real model."""

import contextlib
import json
import os
import signal
import sqlite3
import zlib
from pathlib import Path

import pytest
import trio

from brainfs.search.index import Put, Remove
from brainfs.search.keeper import IndexKeeper
from brainfs.search.meaning.keeper import VectorKeeper
from brainfs.search.meaning.vectors import VECTORS_NAME, passages_of
from brainfs.search.ranking import Closeness
from tests.mount.test_search import found, locally, run
from tests.search.test_index import index_of, search
from tests.server.test_extensions import asking
from tests.support.folders import Attached
from tests.support.model import OFFLINE_WITH_MODEL, ServerWithModel, default_model
from tests.support.mounts import children, starting_with
from tests.support.servers import wait_for

NOTES = {
    "pets.md": b"---\ntags: home\n---\n\nThe veterinarian said our puppy needs two vaccinations.\n",
    "ops.md": b"PostgreSQL backups run nightly to S3.\n",
    "trip.md": b"Flights to Lisbon are booked for June.\n",
}
PETS = "pets.md:5:The veterinarian said our puppy needs two vaccinations."
QUESTION = "dog doctor shots"


@pytest.fixture(scope="module")
def model():
    return default_model()


def workers(pid):
    return [
        n for n in children(pid) if b"meaning.worker" in Path(f"/proc/{n}/cmdline").read_bytes()
    ]


def vector_of(path, file):
    with contextlib.closing(sqlite3.connect(file)) as db:
        return db.execute("SELECT vectors FROM notes WHERE path = ?", (path,)).fetchone()[0][:32]


def on_disk(file):
    return b"".join(part.read_bytes() for part in file.parent.glob(f"{file.name}*"))


@locally
def test_a_mount_finds_a_note_that_shares_no_word_with_the_question(model, backend, mount_of):
    for path, data in NOTES.items():
        backend.brain.put(path, data)
    backend.env.update(OFFLINE_WITH_MODEL)
    mount = mount_of(backend)
    file = mount.state / VECTORS_NAME
    assert found(mount, QUESTION) == []
    assert (mount.status()["embedding"], file.exists(), workers(mount.pid)) == (None, False, [])
    assert found(mount, QUESTION, "--mode", "semantic") == [PETS]
    progress = {"model": "intfloat/e5-small-v2", "files": 3, "embedded": 3, "problem": ""}
    assert mount.status()["embedding"] == progress
    assert b"onnxruntime" not in Path(f"/proc/{mount.pid}/maps").read_bytes()
    for unfound in (
        [QUESTION, "--mode", "bm25"],
        [QUESTION, "-puppy"],
        [f'"{QUESTION}"'],
        ["xyzzy"],
    ):
        assert found(mount, *unfound) == []

    secret = vector_of("trip.md", file)
    mount.sh("echo 'Sam prefers tea over coffee.' > trip.md")
    mount.sync()
    mount._ask("forget", path="trip.md")
    assert secret not in on_disk(file)

    (worker,) = workers(mount.pid)
    mount.unmount()
    wait_for(lambda: not os.path.exists(f"/proc/{worker}"))
    assert found(mount.start(), QUESTION) == [PETS]
    wait_for(lambda: mount.status()["embedding"] == progress)
    os.kill(*workers(mount.pid), signal.SIGKILL)
    wait_for(lambda: not workers(mount.pid))
    assert found(mount, "favourite drink")[0] == "trip.md:1:Sam prefers tea over coffee."
    assert found(mount, QUESTION, "--model", "none") == []
    assert (mount.status()["embedding"], file.exists(), workers(mount.pid)) == (None, False, [])


@locally
def test_so_does_an_attached_folder(model, backend, mount_of):
    backend.env.update(OFFLINE_WITH_MODEL)
    folder = mount_of(backend, kind=Attached)
    for path, data in NOTES.items():
        (folder / path).write_bytes(data)
    assert found(folder, QUESTION, "--mode", "hybrid") == [PETS]
    status = folder.brainfs("status", folder.path).stdout
    assert "embedded    3 of 3 files; the model is intfloat/e5-small-v2" in status


@locally
def test_it_says_what_is_missing_and_the_words_still_work(mount, tmp_path):
    mount.sh("echo otter > n.md")
    mount.env |= {"XDG_DATA_HOME": str(tmp_path), "HF_HOME": str(tmp_path), "HF_HUB_OFFLINE": "1"}
    for arguments, message in (
        (["--mode", "hybrid"], "cannot download the model intfloat/e5-small-v2"),
        (["--model", tmp_path], "it has no tokenizer.json"),
    ):
        result = run(mount, "otter", *arguments)
        assert (result.returncode, message in result.stderr) == (2, True), result.stderr
    card = {"name": "n", "query_prefix": "", "passage_prefix": "", "uses_first_token": False}
    (tmp_path / "card.json").write_text(json.dumps(card))
    mount._ask("search-model", folder=str(tmp_path))
    (tmp_path / "card.json").unlink()
    result = run(mount, "otter")
    assert (result.stdout, "is gone; get it again" in result.stderr) == ("n.md:1:otter\n", True)
    assert run(mount, "otter", "--mode", "semantic").returncode == 2
    mount.env |= starting_with("import sys; sys.modules['onnxruntime'] = None", tmp_path)
    assert "pip install 'brainfs[semantic]'" in run(mount, "otter", "--model", "default").stderr


def test_serve_says_which_mode_it_used(model, own_server, tmp_path):
    def ask(brain, **more):
        reply = brain.http.post("/search", json={"query": QUESTION, **more}).json()
        return reply["mode"], [chunk["path"] for chunk in reply["chunks"]]

    with ServerWithModel(tmp_path) as server:
        brain, plain = server.new_brain(), own_server.new_brain()
        for path, data in NOTES.items():
            brain.put(path, data)
            plain.put(path, data)
        assert ask(plain, mode="semantic") == ask(brain, mode="bm25") == ("bm25", [])
        assert ask(brain, mode="semantic") == ("semantic", ["pets.md"])
        assert ask(brain, filters={"tags": ["work"]}) == ("hybrid", [])
        brain.rename("pets.md", "dog.md")
        recalled = brain.http.post("/recall", json={"query": "pet medicine"}).json()
        assert (recalled["mode"], recalled["hits"][0]["path"]) == ("hybrid", "dog.md")
        (file,) = tmp_path.rglob(f"*{VECTORS_NAME}")
        secret, kept = vector_of("dog.md", file), vector_of("ops.md", file)
        brain.put("dog.md", b"The invoice is paid.")
        assert ask(brain, query="puppy vaccinations") == ("hybrid", [])
        asking(brain).http.post("/history/forget", json={"path": "dog.md"}).raise_for_status()
        assert (secret in on_disk(file), kept in on_disk(file)) == (False, True)


def test_recall_by_meaning_quotes_the_closest_passage_and_puts_a_successor_first(model, tmp_path):
    filler = f"{'The invoice for the quarter is paid. ' * 5}\n\n" * 60
    answer = "The veterinarian said our puppy needs two vaccinations."
    with ServerWithModel(tmp_path) as server:
        brain = server.new_brain()
        brain.put("new.md", f"---\nname: Diary\n---\n{filler}{answer * 3}\n\n{filler}".encode())
        brain.put("old.md", f"---\nsuperseded_by: new.md\n---\n{QUESTION}".encode())

        def recall():
            reply = brain.http.post("/recall", json={"query": QUESTION}).json()
            return not reply["unembedded"] and reply["hits"]

        new, old = wait_for(recall, 120)
    assert (new["path"], old["path"]) == ("new.md", "old.md")
    assert answer in new["content"] and new["metadata"]["excerpt"]


def test_a_note_that_is_not_embedded_is_found_by_its_words():
    index = index_of({"new.md": "otter", "far.md": "an otter", "near.md": "mink", "no.md": "tax"})
    closeness = Closeness({"far.md": 0.0, "near.md": 0.4, "no.md": 0.1}, {})
    for alone, paths in ((False, ["new.md", "near.md", "far.md"]), (True, ["near.md", "new.md"])):
        hits = search(index, "otter", closeness=closeness, by_meaning_alone=alone).hits
        assert [hit.path for hit in hits] == paths


class CountingEmbedder:
    model = Path("counting")

    def __init__(self):
        self.asked = []
        self.may_answer = trio.Event()

    async def embed(self, passages):
        self.asked += passages
        await self.may_answer.wait()
        return [b"vector%08x" % zlib.crc32(passage.encode()) for passage in passages]


class Embedded:
    """An index and its vectors, without a daemon."""

    def __init__(self, nursery, file):
        self.index, self.embedder = IndexKeeper(None, lambda: None), CountingEmbedder()
        self.vectors = VectorKeeper(self.index, self.embedder, file, lambda _: True)
        nursery.start_soon(self.vectors.run)

    async def apply(self, *edits):
        await self.index.use(lambda: self.index.apply(edits))

    async def asked_after(self, *edits):
        self.embedder.asked.clear()
        self.embedder.may_answer.set()
        await self.apply(*edits)
        while self.vectors.left():
            await trio.sleep(0.005)
        return self.embedder.asked


async def test_only_passages_that_changed_are_embedded(nursery, tmp_path):
    brain = Embedded(nursery, tmp_path / "v.db")
    text = "".join(f"Paragraph {n} says{' a lot' * 30}.\n\n" for n in range(20))
    assert len(await brain.asked_after(Put("a.md", "", text.encode()))) == 20
    edited = text.replace("Paragraph 3", "A new line.\nParagraph 3").encode()
    assert await brain.asked_after(Put("a.md", "", edited)) == [
        passages_of(edited.decode())[3].text
    ]
    assert await brain.asked_after(Remove("a.md"), Put("b.md", "", edited)) == []
    await brain.index.erase()
    assert await brain.asked_after(Put("b.md", "", edited), Put("c.png", "", b"\0\1\0\0")) == []


async def test_a_note_that_is_being_embedded_is_forgotten_too(nursery, tmp_path):
    brain = Embedded(nursery, tmp_path / "v.db")
    await brain.apply(Put("a.md", "", b"secret"))
    while not brain.embedder.asked:
        await trio.sleep(0.005)
    await brain.index.erase()
    await brain.vectors.forget(lambda _: True)
    await brain.asked_after(Put("b.md", "", b"other"))
    stored = on_disk(tmp_path / "v.db")
    assert b"vector%08x" % zlib.crc32(b"other") in stored
    assert b"vector%08x" % zlib.crc32(b"secret") not in stored


async def test_damaged_vectors_are_made_again(nursery, tmp_path):
    (tmp_path / "v.db").write_bytes(b"rubbish" * 1000)
    brain = Embedded(nursery, tmp_path / "v.db")
    assert await brain.asked_after(Put("a.md", "", b"otter")) == ["otter"]
