"""What the ecosystem's MCP servers send to `brainfs serve` in their hosted mode."""

import hashlib
import json
import os
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from brainfs.search.indexed_folders import not_indexed
from brainfs.text.frontmatter import read_frontmatter, with_fields
from tests.support import backends
from tests.support.servers import MEMORY, OwnServer


@pytest.fixture
def brain(own_server):
    return own_server.new_brain()


def remember(brain, content, **more):
    reply = brain.http.post("/documents", json={"content": content, **more})
    return reply.raise_for_status().json()


def ingest(brain, name, data):
    return brain.http.post("/documents/ingest/file", files={"file": (name, data)})


def hits(brain, query, **more):
    reply = brain.http.get("/search", params={"q": query, **more})
    return [hit["path"] for hit in reply.raise_for_status().json()["hits"]]


def test_a_note_that_vim_edits_in_a_mount_is_recalled_as_edited(own_server, mount_of):
    backend = backends.on_server(own_server)
    brain = backend.brain
    record = remember(brain, "We ship on Friday.", title="Release day", metadata={"tags": "a,b c"})
    data = brain.get(path := record["path"])
    assert (path, record["byte_size"]) == ("memory/global/release-day.md", len(data))
    assert record["checksum_sha256"] == hashlib.sha256(data).hexdigest()
    assert data.decode() == (
        f"---\nname: Release day\nscope: global\ncreated: {record['created_at']}\n"
        f"modified: {record['updated_at']}\ntags: [a, b c]\n---\n\nWe ship on Friday.\n"
    )
    mount = mount_of(backend)
    mount.sh(f"vim -u NONE -i NONE -es -c %s/Friday/Tuesday/ -c wq {path}")
    mount.sync()
    for session, key in ((None, "hits"), ("s1", "chunks")):
        reply = brain.http.post("/recall", json={"query": "ship", "session_id": session}).json()
        assert (reply["query"], reply["brain_id"]) == ("ship", brain.name)
        assert [(hit["path"], hit["content"]) for hit in reply[key]] == [
            (path, "We ship on Tuesday.")
        ]


def check_that_nothing_is_overwritten(brain, count):
    with ThreadPoolExecutor(4) as pool:
        records = list(pool.map(lambda n: remember(brain, f"n{n}", title="Plan"), range(count)))
    files = brain.files()
    assert [files[record["path"]].split()[-1].decode() for record in records] == [
        f"n{n}" for n in range(count)
    ]
    assert {"memory/global/plan.md", "memory/global/plan-2.md"} <= files.keys()
    reply = brain.http.post("/documents", json={"content": "x", "path": "memory/global/plan.md"})
    assert (reply.status_code, brain.files()) == (409, files)


def test_a_repeated_title_or_path_overwrites_nothing(brain):
    check_that_nothing_is_overwritten(brain, 24)


def test_nor_does_it_on_garage(cluster, tmp_path):
    with OwnServer(tmp_path, cluster=cluster) as server:
        check_that_nothing_is_overwritten(server.new_brain(), 4)


def test_a_title_or_a_file_name_stays_data(brain):
    titles = ["../../x", "a\n---\nscope: b", '"q" \\ #c: [d]', "_index", "?!", "𠀀" * 500, "no"]
    for title in titles:
        record = remember(brain, "otter", title=title, metadata={"tags": "x]\nscope: y"})
        assert re.fullmatch(r"memory/global/[^\W_][\w-]*\.md", record["path"])
        front = read_frontmatter(brain.get(record["path"]).decode())
        assert front.value("name") == " ".join(title.split())
        assert (front.value("scope"), front.values("tags")) == ("global", ["x] scope: y"])
        path = ingest(brain, title, title.encode()).json()["path"]
        assert re.fullmatch(r"raw/documents/[^\W_][\w-]*\.md", path)
    assert len(brain.paths()) == 2 * len(titles)
    assert not_indexed(brain.paths()) == []


@given(st.text(min_size=1).filter(str.isprintable), st.sampled_from(["", "---\nx: y\n---\n"]))
def test_a_field_is_read_as_it_was_written(value, start):
    text = with_fields(f"{start}body", {"name": value, "tags": [f"t{value.replace(',', '')}t"]})
    front = read_frontmatter(text)
    assert front.value("name") == " ".join(value.split())
    assert front.values("tags") == [" ".join(f"t{value.replace(',', '')}t".split())]
    assert (front.value("x"), text[front.body_start :].strip()) == ("y" * bool(start), "body")


UPSTREAM = """
const { parseFrontmatter } = await import(process.argv[1]);
const { name, tags } = parseFrontmatter(process.argv[2]).frontmatter;
console.log(JSON.stringify([name ?? null, tags]));
"""


@pytest.mark.parametrize("title", ['Say "hi": now', "It's C:\\temp", 'It\'s "x"', "2024", "# a"])
@pytest.mark.parametrize("tags", [["2024", "c#", "two words"], ["@home", "a: b", "#c"]])
def test_upstream_and_yaml_read_what_is_written(brain, title, tags):
    content = "---\ntags:\n  - old\n\n  - older\nx: y\n---\nbody"
    record = remember(brain, content, title=title, metadata={"tags": ",".join(tags)})
    note, tags = brain.get(record["path"]).decode(), ["old", "older", *tags]
    fields = yaml.load(note.split("---\n")[1], yaml.BaseLoader)
    assert (fields["name"], fields["x"]) == (title, "y")
    assert fields["tags"] in (tags, ", ".join(tags))
    for parser, name in (("memory", title), ("knowledge", None)):
        module = MEMORY / "dist" / parser / "frontmatter.js"
        command = ["node", "--input-type=module", "-e", UPSTREAM, "--", module, note]
        assert json.loads(subprocess.check_output(command)) == [name, tags]


def test_the_title_and_the_frontmatter_may_come_from_the_content(brain):
    assert remember(brain, "intro\n# Größe 東京\n")["path"] == "memory/global/grosse-東京.md"
    assert remember(brain, "\nFirst line\nsecond")["title"] == "First line"
    text = "---\nname: Own\ncreated: then\ntags:\n  - a\n# why\n---\nbody"
    record = remember(brain, text.replace("\n", "\r\n"), path="wiki/own.md", metadata={"tags": "b"})
    assert brain.get("wiki/own.md").decode() == (
        f"---\nname: Own\ncreated: then\n# why\nmodified: {record['updated_at']}\n"
        "tags: [a, b]\n---\nbody\n"
    )
    record = remember(brain, "[user] hello", title="Transcript 1", source="extract")
    assert (record["path"], record["source"]) == ("raw/documents/transcript-1.md", "extract")


def test_a_file_is_ingested_once_as_text(brain):
    data = "Crème brûlée\r\n--x\r\n".encode("utf-16")
    first, again = (ingest(brain, "Menu.txt", data).json() for _ in range(2))
    other = ingest(brain, "Menu.txt", "Crème brûlée\n--y\n".encode()).json()
    assert [(reply["path"], reply["reused"]) for reply in (first, again, other)] == [
        ("raw/documents/menu.md", False),
        ("raw/documents/menu.md", True),
        ("raw/documents/menu-2.md", False),
    ]
    assert brain.get(first["path"]).decode().endswith("---\n\nCrème brûlée\n--x\n")
    assert hits(brain, "brulee x") == [first["path"], other["path"]]


def test_scope_sort_and_top_k(own_server, brain):
    old, new = "memory/global/old.md", "memory/agent/a/new.md"
    brain.put(old, b"otter otter")
    brain.put(new, b"an otter and much else")
    os.utime(own_server.root / "brains" / brain.name / old, (1, 1))
    assert hits(brain, "otter", scope="all", sort="relevance_then_recency") == [old, new]
    assert hits(brain, "otter", sort="recency") == [new, old]
    assert (hits(brain, "otter", top_k=1), hits(brain, "otter", scope="agent")) == ([old], [new])


def test_brains_are_created_by_name_and_listed(own_server, brain):
    url = f"{own_server.url}/v1/brains"
    for asked, slug in (({"name": "Team Ops!"}, "team-ops"), ({"name": "X", "slug": "y-1"}, "y-1")):
        made = brain.http.post(url, json=asked | {"visibility": "public"}).json()
        assert (made["id"], made["name"], made["visibility"]) == (slug, asked["name"], "private")
        assert brain.http.post(url, json=asked).status_code == 409
        assert slug in [item["slug"] for item in brain.http.get(url).json()["items"]]
    assert brain.http.post(url, json={"name": "../"}).status_code == 400


def test_what_is_refused_says_why_and_writes_nothing(brain):
    post, form = brain.http.post, {"content-type": "multipart/form-data; boundary=b"}
    cut = b'--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\nhalf'
    needing_a_model = ("/ask", "/consolidate", "/sessions/s/close", "/sessions/s/messages")
    for reply, status, reason in (
        *((post(route, json={}), 501, "language model") for route in needing_a_model),
        (post("/documents/ingest/url", json={}), 501, "fetches no address"),
        (ingest(brain, "a.pdf", b"%PDF-1.4\n"), 501, "PDF"),
        (ingest(brain, "a.md", b"\0\1\2\0\0"), 415, "binary"),
        (ingest(brain, "a.md", b""), 400, "empty"),
        (post("/documents/ingest/file", content=cut, headers=form), 400, "one whole file"),
        (post("/documents/ingest/file", content=b"x", headers=form), 400, "not valid"),
        (post("/documents", json={"content": " "}), 400, "empty"),
        (post("/documents", json={"content": "a", "path": "../a.md"}), 400, "canonical"),
        (brain.http.get("/search?q=a&top_k=many"), 400, "top_k"),
        (post("/recall", json={"query": "a", "scope": "other"}), 400, "scope"),
    ):
        assert (reply.status_code, reason in reply.json()["detail"]) == (status, True), reply.text
    assert brain.paths() == []
