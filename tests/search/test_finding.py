"""What people ask for is found, by `brainfs search` on a mount and by each route of `serve`."""

# ruff: noqa: RUF001

import json
import subprocess

import pytest

from tests.bench.notes import write_notes
from tests.support.servers import BRAINFS

NOTES = {
    "zh.md": "我们周五把数据库迁移到新的服务器",
    "zh-data.md": "这些数据很重要",
    "zh-cat.md": "我的猫喜欢睡觉",
    "zh-how.md": "如何做饭",
    "ja.md": "データベースを金曜日に移行します",
    "ja-apple.md": "毎朝りんごを食べています",
    "ja-tool.md": "Grafanaで監視",
    "th.md": "เราจะย้ายฐานข้อมูลในวันศุกร์",
    "th-cat.md": "แมวชอบนอนกลางวัน",
    "lo.md": "ພວກເຮົາຈະຍ້າຍຖານຂໍ້ມູນໃນວັນສຸກ",
    "km.md": "យើងនឹងផ្លាស់ទីមូលដ្ឋានទិន្នន័យនៅថ្ងៃសុក្រ",
    "my.md": "သောကြာနေ့တွင်ဒေတာဘေ့စ်ကိုရွှေ့မည်",
    "ko.md": "프로젝트를 금요일에 배포합니다",
    "ko-team.md": "우리 팀을 소개합니다",
    "ko-nation.md": "한국 음식을 사용자가 좋아해요",
    "ar.md": "ذهب أحمد إلى المدرسة",
    "ar-marks.md": "مُحَمَّد يقرأ كتـــاب رقم ٢٠٢٤",
    "fa.md": "یادداشت‌های علی در کیف است",
    "he.md": "הַפְּרוֹיֶקְט כולל מסמכים",
    "he-nothing.md": "אין כלום",
    "memory/project/web/MEMORY.md": "Tabs, never spaces.",
    "memory/project/api/MEMORY.md": "",
    "memory/old memory.md": "Spaces.",
    "memory.txt": "Plain.",
    "guide.md": "# MEMORY.md\nKeep MEMORY.md short. MEMORY.md is read first.",
    "deploy.md": "---\nsuperseded_by: ship.md\n---\n# Deploy\nDeploy with rsync. Deploy often.",
    "ship.md": "---\nsuperseded_by:\n---\nFrom now on we deploy with a pipeline, after a review.",
    "lunch.md": "---\nsupersededBy: meals.md\n---\n# Lunch\nLunch is at noon.",
    "meals.md": "This note is not superseded_by: anything. We have lunch whenever we like.",
}
WEB, API = (f"memory/project/{name}/MEMORY.md" for name in ("web", "api"))
# All that each query finds, best first.
CASES = {
    "迁移数据库": ["zh.md", "zh-data.md"],
    "我们什么时候迁移服务器？": ["zh.md"],
    "如何迁移": ["zh.md"],
    "猫在哪里": ["zh-cat.md"],
    '"迁移数据库" 「迁移数据库」 迁移数据库* 库数': [],
    "“数据库”": ["zh.md"],
    "数据 -迁移数据库 -服务器": ["zh-data.md"],
    "重要 -重要数据": ["zh-data.md"],
    "いつデータベースを移行しますか": ["ja.md"],
    "りんごはどこですか": ["ja-apple.md"],
    "誰がGrafanaを使う": ["ja-tool.md"],
    "ฐานข้อมูลจะย้ายเมื่อไหร่": ["th.md"],
    '"ฐานข้อมูลจะย้าย" โทรศัพท์': [],
    "ຖານຂໍ້ມູນຈະຍ້າຍເມື່ອໃດ": ["lo.md"],
    "តើមូលដ្ឋានទិន្នន័យផ្លាស់ទីនៅពេលណា": ["km.md"],
    "ဒေတာဘေ့စ်ဘယ်တော့ရွှေ့မလဲ": ["my.md"],
    "프로젝트는": ["ko.md"],
    "팀은": ["ko-team.md"],
    '"프로젝트는" 국가 사과': [],
    "احمد": ["ar.md"],
    "مدرسه": ["ar.md"],
    "محمد": ["ar-marks.md"],
    "الكتاب": ["ar-marks.md"],
    "2024": ["ar-marks.md"],
    '"علي در كيف"': ["fa.md"],
    '"يادداشت"': ["fa.md"],
    "בפרויקט": ["he.md"],
    "מסמך": ["he.md"],
    '"בפרויקט" "مدرسه" שלום': [],
    "MEMORY.md": [API, WEB, "memory/old memory.md", "guide.md"],
    "web/memory.md": [WEB],
    "project/api": [API],
    '"old memory.md"': ["memory/old memory.md"],
    "memory.txt": ["memory.txt"],
    "spaces -web/MEMORY.md": ["memory/old memory.md"],
    "txt memory.json ory.md": [],
    "deploy": ["ship.md", "deploy.md"],
    "rsync": ["deploy.md"],
    "lunch": ["meals.md", "lunch.md"],
}


@pytest.mark.parametrize("backend", ["local"], indirect=True)
def test_on_a_mount(brain, mount_of, backend):
    for path, text in NOTES.items():
        brain.put(path, text.encode())
    mount = mount_of(backend)

    def search(query):
        command = ["env", "-C", mount.path, "PYTHONSAFEPATH=1", *BRAINFS, "search", "--json", query]
        result = subprocess.run(command, env=mount.env, capture_output=True, text=True)
        assert result.returncode == (0 if result.stdout else 1), result.stderr
        return [json.loads(line) for line in result.stdout.splitlines()]

    found = {query: search(query) for query in CASES}
    assert {query: [hit["path"] for hit in hits] for query, hits in found.items()} == CASES
    for query, marked in (("迁移数据库", "数据库迁移"), ("احمد", "أحمد"), ("בפרויקט", "הַפְּרוֹיֶקְט")):
        hit = found[query][0]
        assert "".join(hit["text"][start:end] for start, end in hit["matches"]) == marked


@pytest.fixture
def served(own_server):
    brain = own_server.new_brain()
    for path, text in NOTES.items():
        brain.put(path, text.encode())
    return brain


def replies(brain, query, top=10):
    """Of the three routes."""
    return [
        brain.http.post("/search", json={"query": query, "topK": top}).json()["chunks"],
        brain.http.get("/search", params={"q": query, "top_k": top}).json()["hits"],
        brain.http.post("/recall", json={"query": query, "top_k": top}).json()["hits"],
    ]


def test_on_the_routes(served):
    found = {q: [[hit["path"] for hit in hits] for hits in replies(served, q)] for q in CASES}
    assert found == {query: [paths] * 3 for query, paths in CASES.items()}


def test_a_reply_says_that_a_note_is_superseded_for_as_long_as_it_is(served):
    for hits in replies(served, "deploy"):
        assert [hit["metadata"].get("superseded_by") for hit in hits] == [None, "ship.md"]
    served.put("deploy.md", NOTES["deploy.md"].replace("ship.md", "null").encode())
    for hits in replies(served, "deploy"):
        assert (hits[0]["path"], hits[0]["metadata"]) == ("deploy.md", {"tags": []})


FILLER = "".join(f"Paragraph {n} says little. {'More of the same. ' * 9}\n\n" for n in range(200))
ANSWER = "## Restoring backups\n\nAsk Ann for the key to the vault."


@pytest.mark.parametrize(
    ("query", "passage"),
    [
        ("how do I restore a backup", ANSWER),
        ("restor*", ANSWER),
        ("postgres", "It runs on PostgreSQL."),
        ("reply", "Call parseHTTPReply first."),
        ("如何迁移数据库", "我们周五把数据库迁移到新的服务器"),
        ("handbook-3.md", "Paragraph 0 says little."),
    ],
)
def test_an_agent_gets_the_best_passages_of_long_notes(own_server, query, passage):
    brain, text = own_server.new_brain(), f"{FILLER}{passage}\n\n{FILLER}The end."
    notes = {f"handbook-{n}.md": f"---\nname: Long\n---\n{text}".encode() for n in range(10)}
    write_notes(own_server.root / "brains" / brain.name, notes)
    whole, *recalled = replies(brain, query)
    assert (whole[0]["text"], whole[0]["metadata"]) == (text, {"tags": []})
    for hits in recalled:
        size = sum(len(hit["content"]) for hit in hits)
        assert 0 < size <= (16_000 if query.endswith(".md") else 9_000)
        for hit in hits:
            assert passage in hit["content"]
            assert hit["metadata"]["excerpt"] and hit["content"].endswith("\n…")
            assert all(part.strip() in text for part in hit["content"].split("…"))


@pytest.mark.parametrize(
    ("query", "common", "answer"),
    [
        ("zebrafish", "the key number", "The zebrafish key is under the mat."),
        ("where is the zebrafish key?", "the key number", "The zebrafish key is under the mat."),
        ("斑马鱼的钥匙在哪里", "这是另外一把钥匙", "斑马鱼的钥匙在垫子下面。"),
    ],
)
def test_an_excerpt_is_short_when_little_matches(own_server, query, common, answer):
    brain, lines = own_server.new_brain(), "".join(f"{common} {n}\n" for n in range(2000))
    brain.put("long.md", f"{lines}{answer}\n{lines}".encode())
    for (hit,) in replies(brain, query)[1:]:
        assert answer in hit["content"] and len(hit["content"]) < 2000
    for (hit,) in replies(brain, common)[1:]:
        assert 15_000 < len(hit["content"]) <= 16_000


def test_short_notes_come_whole_and_the_search_route_keeps_a_late_match(own_server):
    brain = own_server.new_brain()
    brain.put("short.md", FILLER[:9000].encode() + b" otter")
    for hits in replies(brain, "otter")[1:]:
        assert (hits[0]["content"], hits[0]["metadata"]) == (FILLER[:9000] + " otter", {"tags": []})
    write_notes(
        own_server.root / "brains" / brain.name,
        {f"{n}.md": b"heron" for n in range(200)} | {"long.md": f"{FILLER}heron".encode()},
    )
    (long,) = (hit for hit in replies(brain, "heron", 300)[0] if hit["path"] == "long.md")
    assert long["text"].endswith("heron") and long["metadata"]["excerpt"]


def test_the_name_of_a_new_note_keeps_its_letter_forms(own_server):
    reply = own_server.new_brain().http.post("/documents", json={"content": "# שלום مدرسة کیف"})
    assert reply.json()["path"] == "memory/global/שלום-مدرسة-کیف.md"
