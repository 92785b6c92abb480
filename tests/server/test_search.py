"""`POST /search` on `brainfs serve`."""

import pytest

from tests.support.servers import OwnServer

NOTE = b"---\nname: Otters\ndescription: River life\ntags: [animal, Wet]\n---\n\nThey hold hands.\n"


def paths(brain, query, **more):
    reply = brain.http.post("/search", json={"query": query, **more})
    return [chunk["path"] for chunk in reply.raise_for_status().json()["chunks"]]


def test_the_reply_has_the_fields_that_memory_serve_gives(own_server, ts):
    replies = []
    for server in (own_server, ts):
        (brain := server.new_brain()).put("wiki/otter.md", NOTE)
        replies.append(brain.http.post("/search", json={"query": "hands", "mode": "bm25"}).json())
    (ours,), (theirs,) = (reply["chunks"] for reply in replies)
    for name in ("chunkId", "documentId", "path", "text", "title", "summary"):
        assert (type(ours[name]), type(theirs[name])) == (str, str)
    assert (ours["path"], ours["text"]) == ("wiki/otter.md", "They hold hands.")
    assert (ours["title"], ours["summary"]) == ("Otters", "River life")
    assert ours["score"] > 0
    assert replies[0]["tookMs"] >= 0


def test_filters_and_limits(own_server):
    brain = own_server.new_brain()
    brain.put("memory/global/a.md", NOTE)
    brain.put("memory/project/p/b.md", b"hands")
    for private in ("_brainfs.jsonl", ".git/HEAD", ".search.db-wal"):
        brain.put(private, b"hands")
    for number in range(70):
        brain.put(f"wiki/{number}.md", b"hand")
    assert len(paths(brain, "hands")) == len(paths(brain, "hands", topK=0, filters=None)) == 10
    assert len(paths(brain, "hands", topK=100)) == 72
    for filters, expected in (
        ({"scope": "global"}, ["memory/global/a.md"]),
        ({"scope": "project", "project": "p"}, ["memory/project/p/b.md"]),
        ({"scope": "nothing"}, []),
        ({"tags": ["wet"], "paths": None}, ["memory/global/a.md"]),
        ({"pathPrefix": "wiki/69"}, ["wiki/69.md"]),
        ({"paths": ["wiki/3.md"]}, ["wiki/3.md"]),
    ):
        assert paths(brain, "hands", filters=filters) == expected


def test_bad_requests(own_server):
    brain = own_server.new_brain()
    for body, status in (
        ({}, 400),
        ({"query": " "}, 400),
        ({"query": "a", "topK": "3"}, 400),
        ({"query": "a" * 300_000}, 413),
        ({"query": " ".join(f"w{n}*" for n in range(9000))}, 200),
        ({"query": '") OR ('}, 200),
    ):
        assert brain.http.post("/search", json=body).status_code == status
    assert brain.http.put("/search").status_code == 405
    assert own_server.brain("none").http.post("/search", json={"query": "a"}).status_code == 404


def test_changes_on_the_disk_are_found_at_once(own_server):
    brain = own_server.new_brain()
    file = own_server.root / "brains" / brain.name / "n.md"
    for old, new in (("zero", "aaaa"), ("aaaa", "bbbb"), ("bbbb", "cccc")):
        file.write_text(new)
        assert (paths(brain, old), paths(brain, new)) == ([], ["n.md"])
    file.unlink()
    assert paths(brain, "cccc") == []


@pytest.fixture
def on_garage(cluster, tmp_path):
    with OwnServer(tmp_path, cluster=cluster) as server:
        yield server


def test_it_follows_changes_on_garage(on_garage):
    brain = on_garage.new_brain()
    brain.put("a.md", b"otter")
    assert paths(brain, "otter") == ["a.md"]
    brain.rename("a.md", "b.md")
    brain.append("b.md", b" beaver")
    assert paths(brain, "otter") == paths(brain, "beaver") == ["b.md"]
    brain.delete("b.md")
    assert paths(brain, "otter") == []


def test_many_brains_share_a_few_indexes(own_server):
    brains = [own_server.new_brain() for _ in range(20)]
    for brain in brains:
        brain.put(f"{brain.name}.md", b"otter")
    for brain in (*brains, brains[0]):
        assert paths(brain, "otter") == [f"{brain.name}.md"]
