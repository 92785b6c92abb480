"""Decoding, queries, ranking and lines, without a mount."""

import codecs
import random
import subprocess
import sys
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from brainfs.search import notes, words
from brainfs.search.index import Index, Put, Remove
from brainfs.search.keeper import IndexKeeper
from brainfs.search.lines import best_line
from brainfs.search.passages import passages
from brainfs.search.query import parse
from brainfs.search.ranking import Search, rank
from brainfs.text.decoding import readings

NOTES = {
    "deploy.md": "# Shipping\n\nWe were running the deployment on Friday.\n",
    "cafe.md": "Lunch\nat the CAFÉ in Łódź, Straße 5\n",
    "order.md": "the blue\ngreen switch\n",
    "reverse.md": "green then blue, and IT\n",
    "zh.md": "标题\n我们使用数据库保存记忆。\n",
    "ja.md": "今日は東京でミーティングがあります\n",
    "hi.md": "यह किताब अच्छी है\n",
    "code.md": "c is old\nuse C++ with --force at user@example.org\n",
}


def index_of(files):
    index = Index(None)
    index.apply(Put(path, "", text.encode()) for path, text in files.items())
    return index


def search(index, text, admits=lambda *_: True, **more):
    return rank(index, Search(parse(text), 100, admits, **more))


def terms(text):
    return dict.fromkeys(parse(text).wanted, 1)


def found(index, text):
    results = search(index, text, takes_guesses=False)
    hits = results.hits
    return [f"{hit.path}:{best_line(hit.readings(), results.terms).number}" for hit in hits]


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("runs", ["deploy.md:3"]),
        ("runni*", ["deploy.md:3"]),
        ("deploym*", ["deploy.md:3"]),
        ("cafe lodz", ["cafe.md:2"]),
        ("STRASSE", ["cafe.md:2"]),
        (unicodedata.normalize("NFD", "Łódź"), ["cafe.md:2"]),
        ('"blue green"', ["order.md:1"]),
        ("“blue green”", ["order.md:1"]),
        ('"green swi"*', ["order.md:2"]),
        ("blue -switch", ["reverse.md:1"]),
        ("-swit* blue", ["reverse.md:1"]),
        ('green -"then blue"', ["order.md:2"]),
        ("-blue", []),
        ("what is the switch", ["order.md:2"]),
        ("is", ["code.md:1"]),
        ("IT nothing", ["reverse.md:1"]),
        ("数据库", ["zh.md:2"]),
        ("库数", []),
        ("東京", ["ja.md:1"]),
        ("ﾐｰﾃｨﾝｸﾞ", ["ja.md:1"]),
        ("किताब", ["hi.md:1"]),
        ("कातिब", []),
        ("C++", ["code.md:2"]),
        ("--force", ["code.md:2"]),
        ("user@example.org", ["code.md:2"]),
        ('"friday', ["deploy.md:3"]),
        ("title:friday (NEAR", []),
        ("reverse", ["reverse.md:1"]),
        ("md", []),
    ],
)
def test_queries(query, expected):
    assert found(index_of(NOTES), query) == expected


def test_title_tags_and_path_count_for_more_than_the_text():
    filler = "some other words\n" * 5
    files = {f"other{number}.md": filler for number in range(10)} | {
        "a.md": f"{filler}otter and otter\n",
        "b.md": f"---\nname: 'Otter'\n---\n{filler}",
        "c.md": f"---\ntags:\n  - otter\n---\n{filler}",
        "d.md": f"# Otter\n{filler}",
        "otter/e.md": f"---\nx: y\n---\n\n{filler}",
    }
    ranked = found(index_of(files), "otter")
    assert sorted(ranked[:4]) == ["b.md:2", "c.md:3", "d.md:1", "otter/e.md:5"]
    assert ranked[4:] == ["a.md:6"]


NAMES = {
    "deployed.md": "We deployed it.",
    "pg.md": "PostgreSQL is at 86d88bb41c2e07aa, not 9f31c0d",
    "camel.md": "call parseHTTPReply, getXValue, aGVsbG8gZm9vQmFyZQ",
    "snake.md": "set user_name",
    "cpp.md": "C++17 and count++",
    "cs.md": "C#",
    "c.md": "bare C, a+b and a planet",
    "de.md": "Wir kaufen die Häuser, running",
    "fr.md": "Les pommes sont mangées",
    "es.md": "Las reuniones y los libros",
    "it.md": "Gli alberi sono alti",
    "pt.md": "Os jogadores não vieram",
    "nl.md": "Het zijn oude boeken",
    "ru.md": "красные книги",
}


@pytest.mark.parametrize(
    ("query", "marked"),
    [
        ("deployment", {"deployed.md": "deployed"}),
        ("postgres", {"pg.md": "PostgreSQL"}),
        ("postgresql's", {"pg.md": "PostgreSQL"}),
        ("86d88bb", {"pg.md": "86d88bb41c2e07aa"}),
        ("9f31c0d77e12", {"pg.md": "9f31c0d"}),
        ("86d88bc", {}),
        ("http", {"camel.md": "HTTP"}),
        ("http_reply", {"camel.md": "HTTPReply"}),
        ("userName", {"snake.md": "user_name"}),
        ("value", {"camel.md": "Value"}),
        ("zm9v", {}),
        ('"http"', {}),
        ("call -http", {"camel.md": "call"}),
        ("plan", {}),
        ('"plane"', {}),
        ("c++", {"cpp.md": "C++"}),
        ("C#", {"cs.md": "C#"}),
        ("C", {"c.md": "C"}),
        ("count", {"cpp.md": "count"}),
        ("Haus", {"de.md": "Häuser"}),
        ("runs", {"de.md": "running"}),
        ("manger", {"fr.md": "mangées"}),
        ("libro", {"es.md": "libros"}),
        ("albero", {"it.md": "alberi"}),
        ("jogadoras", {"pt.md": "jogadores"}),
        ("boek", {"nl.md": "boeken"}),
        ("красный", {"ru.md": "красные"}),
    ],
)
def test_word_families_and_the_parts_of_names(query, marked):
    results = search(index_of(NAMES), query)
    lines = {hit.path: best_line(hit.readings(), results.terms) for hit in results.hits}
    assert {path: line.text[slice(*line.spans[0])] for path, line in lines.items()} == marked
    assert not results.corrections


@pytest.mark.parametrize(
    ("query", "corrections", "is_guess"),
    [
        ("swtich Fridya?", {"swtich": "switch", "Fridya": "friday"}, True),
        ("lunch sitch", {"sitch": "switch"}, False),
        ("witch xswitch", {"witch": "switch", "xswitch": "switch"}, True),
        ("depolymnet", {"depolymnet": "deployment"}, True),
        ("rnus", {"rnus": "runs"}, True),
        ('"swtich" swtich* -swtich', {}, False),
        ("swtcih olf lunch1", {}, False),
    ],
)
def test_corrections(query, corrections, is_guess):
    index = index_of(NOTES)
    results = search(index, query, takes_guesses=False)
    assert (results.corrections, results.is_guess) == (corrections, is_guess)
    assert bool(results.hits) == (bool(corrections) and not is_guess)
    assert bool(search(index, query).hits) == bool(corrections)


def test_a_word_of_another_folder_is_neither_corrected_nor_suggested():
    index = index_of({"in/a.md": "heron", "out/b.md": "heros otter"})
    for query in ("heros", "ottre"):
        results = search(index, query, lambda path: path.startswith("in/"))
        assert (results.hits, results.corrections) == ([], {})


def test_words_count_for_more_in_one_passage_and_when_they_are_rarer():
    filler = "some other words\n" * 30
    index = index_of({"apart.md": f"otter\n{filler}heron", "near.md": f"{filler}otter heron"})
    assert found(index, "otter heron") == ["near.md:31", "apart.md:1"]
    index = index_of({"a.md": "x y", "b.md": "x z", "c.md": "x y z", "d.md": "w y z x"})
    assert all(hit.score > 0.1 for hit in search(index, "x").hits)


def test_words_that_most_notes_have_share_a_look_up_and_keep_their_order(monkeypatch):
    texts = ["x y", "x x y y", "x w", "y w", "x y z", "z w", "w w"]
    index = index_of({f"{number}.md": text for number, text in enumerate(texts)})
    apart = search(index, '"x" y z').hits
    monkeypatch.setattr("brainfs.search.ranking._MANY_NOTES", 1)
    shared = search(index, '"x" y z').hits
    assert [hit.score for hit in shared] != [hit.score for hit in apart]
    for hits in (apart, shared):
        paths = [hit.path[0] for hit in hits]
        assert (paths[0], paths[-2:]) == ("4", ["2", "3"])
        assert paths.index("1") < paths.index("0")


def test_a_link_counts_for_the_note_that_it_names():
    index = index_of(
        {
            "memory/global/run-book.md": "steps",
            "wiki/run-book.md": "steps",
            "wiki/t.md": "# Own Title\nsteps",
            "a.md": "[[global:Run book#top|restarting]] [[own title|heron]] `[[t|otter]]`",
            "b.md": "[[wiki/run-book.md]]",
            "c.md": "[[wiki/run-book]]",
        }
    )
    assert sorted(found(index, "restart")) == ["a.md:1", "memory/global/run-book.md:1"]
    assert sorted(found(index, "heron")) == ["a.md:1", "wiki/t.md:1"]
    assert found(index, "otter") == found(index, '"restart"') == ["a.md:1"]
    assert found(index, "book")[0] == "wiki/run-book.md:1"
    index.apply([Remove("a.md")])
    assert found(index, "restart") == []


def test_tags_filter_notes_and_list_them_only_when_they_are_asked_for():
    index = index_of({"a.md": "otter #ops", "b.md": "heron #ops", "c.md": "otter #home"})
    for text, tags, paths in (
        ("otter", ["ops"], ["a.md"]),
        ("", ["ops"], ["a.md", "b.md"]),
        ("-otter", ["ops"], ["b.md"]),
        ("-otter", [], []),
        ("?!", ["ops"], []),
    ):
        hits = rank(index, Search(parse(text, tags), 9, bool)).hits
        assert [hit.path for hit in hits] == paths


def test_tags():
    text = "---\ntags: A\n---\n#b/c (#d) #1 x#e [f](#g) `#h`\n# i\n```\n#include\n```\n#2fa"
    tags = notes.describe(text).tags
    assert tags == ["A", "b/c", "d", "2fa"]
    assert notes.has_tags(tags, ["a", "#B", "b/c"])
    assert not any(notes.has_tags(tags, wanted) for wanted in (["c"], ["a", "e"], ["2"]))


@given(st.text("ab .\n#"), st.integers(3, 9))
def test_passages_cover_a_text(text, size):
    cut = [passage[0] for passage in passages(text, size)]
    assert "".join("".join(cut).split()) == "".join(text.split())
    assert all(len(passage) <= 2 * size + 2 for passage in cut)


def test_frontmatter():
    note = notes.describe('---\nname: "A: b"\ntags: [x, "y z"]\ndescription: >\n  c\n  d\n---\ne')
    assert note[:3] == ("A: b", "c d", ["x", "y z"])
    for tags in ("[a, b] # why", "\n  - a\n\n  # why\n  - 'b'", "a, b", "[#a, #b]", "\n- a\n- b"):
        assert notes.describe(f"---\nname: x: y\ntags: {tags}\n---\n")[:3] == (
            "x: y",
            "",
            ["a", "b"],
        )
    for bad in ("---\nname: [open\notter", "---\n\t{{: otter\n---\n", "---\notter\n---\n"):
        assert notes.describe(bad).body_start == 0
        assert len(found(index_of({"n.md": bad}), "otter")) == 1


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        *((name, "# Menu\n\nCrème brûlée, 東京\n") for name in ("utf-8-sig", "utf-16", "utf-32")),
        ("utf-16-le", "# Menu\n\nCrème brûlée\n"),
        ("utf-16-be", "# Меню\n\nпривет, мир\n"),  # noqa: RUF001
        ("cp1252", "café\n"),
        ("cp1252", "“Größe” \u2013 l\u2019été à 5 €, naïve señor\n"),
        ("cp1250", "Zażółć gęślą jaźń. Właśnie wróciłem z Łodzi, gdzie było święto.\n"),
        ("cp1251", "Встреча перенесена на пятницу, потому что сервер не работает.\n"),
        ("cp932", "今日は東京で会議があります。資料を準備してください。\n"),
        ("gb18030", "我们使用数据库保存记忆。明天在北京开会讨论这个问题。\n"),
    ],
)
def test_text_is_read_however_it_was_saved(encoding, text):
    for ending in ("\n", "\r\n", "\r"):
        assert readings(text.replace("\n", ending).encode(encoding))[0] == text


def test_a_damaged_byte_hides_no_word():
    index = Index(None)
    index.apply([Put("n.md", "", "crème brûlée\n数据库\n".encode() + b"Zo\xeb is here\n")])
    assert [found(index, word) for word in ("brûlée", "数据库", "Zoë")] == [
        [f"n.md:{line}"] for line in (1, 2, 3)
    ]


def test_a_log_with_colours_or_a_hole_is_text():
    assert readings(b"\x1b[31mred\x1b[0m") == ["\x1b[31mred\x1b[0m"]
    assert readings(b"a line\n" * 100 + b"\0\0end") == ["a line\n" * 100 + "  end"]


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        *[("cp1251", "Пётр"), ("gbk", "北京"), ("cp932", "東京"), ("cp1250", "čaj")],
        *[("cp850", "café"), ("cp1252", "naïve"), ("cp1252", "Zoë")],
    ],
)
def test_one_word_in_a_code_page_is_found_and_shown(encoding, word):
    index, query = Index(None), parse(word)
    index.apply([Put("n.md", "", f"# Plan\n\nsee {word} today\n".encode(encoding))])
    (hit,) = search(index, word).hits
    assert best_line(hit.readings(), dict.fromkeys(query.wanted, 1))[:2] == (3, f"see {word} today")
    index.apply([Remove("n.md")])
    assert search(index, word).hits == []


def test_binary_files_have_no_text():
    chance = random.Random(1)
    for data in (
        b"otter\0\0\0\1\2",
        b"an otter\0and more",
        b"SQLite format 3\0" + bytes(100),
        codecs.BOM_UTF8,
        *(b"otter " + chance.randbytes(500) for _ in range(50)),
    ):
        assert readings(data) == []
    assert words.fold(" ".join(readings(codecs.BOM_UTF16_LE + bytes(100)))).split() == []


def test_a_long_line_is_cut_around_its_match():
    text = "x\n" + "word " * 500 + "Otters swim " + "word " * 500
    line = best_line([text], terms("otter"))
    assert (line.number, len(line.text)) == (2, 402)
    assert [line.text[start:end] for start, end in line.spans] == ["Otters"]


@pytest.mark.parametrize("gap", ["\n", " "])
@pytest.mark.parametrize("answer", ["The zebrafish key is under the mat.", "A zebrafish swims."])
def test_the_best_line_is_shown_however_often_a_common_word_comes_first(gap, answer):
    for count in (30, 130, 3000):
        text = "".join(f"the key number {n}{gap}" for n in range(count)) + answer
        results = search(index_of({"keys.md": text, "door.md": "a key"}), "zebrafish key")
        line = best_line(results.hits[0].readings(), results.terms)
        assert line.number == text.count("\n") + 1
        assert "zebrafish" in [line.text[start:end] for start, end in line.spans]


@pytest.mark.parametrize("before", [0, 5000])
def test_a_long_note_with_the_answer_beats_those_with_only_the_common_word(before):
    filler, answer = (
        "Some other words fill this line of the note.\n",
        "The zebrafish key is here.\n",
    )
    files = {f"other{n}.md": filler * 5 for n in range(500)}
    files |= {f"key{n}.md": f"# Key\nA key is a key.\n{filler}" for n in range(60)}
    files["long.md"] = filler * before + answer + filler * (5000 - before)
    index, question = index_of(files), "where is the zebrafish key?"
    assert found(index, question)[0] == f"long.md:{before + 1}"
    # A short note with the same sentence is still better, and words that are far apart are worse.
    apart = f"A zebrafish.\n{filler * 5000}A key."
    index.apply([Put("short.md", "", answer.encode()), Put("apart.md", "", apart.encode())])
    paths = [hit.path for hit in search(index, question).hits]
    assert paths[:2] == ["short.md", "long.md"]


def test_a_match_is_found_wherever_a_very_long_line_is_parted():
    for start in range(1990, 2010):
        assert best_line([f"{'.' * start} sea otter"], terms('"sea otter"')).spans
    for start in range(2490, 2510):
        assert best_line([f"{'文' * start}数据库"], terms("数据库")).spans


def test_a_word_without_spaces_is_shown_where_it_starts_though_a_line_ends_in_it():
    text = "数字\n我们把数\n据库迁移到新的服务器上\n"
    assert best_line([text], terms('"数据库迁移到新的服务器"')).number == 2


def test_a_note_that_is_indexed_in_slices_keeps_its_words_and_phrases():
    for start in range(49_990, 50_002):
        index = index_of({"n.md": f"{'.' * start} sea otters parseHTTPReply"})
        assert found(index, '"sea otter"') == found(index, "reply") == ["n.md:1"]
        index.apply([Remove("n.md")])
        assert found(index, "otter reply") == []


@given(st.text(), st.text('ab"*-() :^+東é'))
def test_no_query_is_an_error(anything, signs):
    index = index_of({"n.md": f"ab {signs}"})
    assert found(index, f"{anything} {signs}") in ([], ["n.md:1"])
    assert found(index, f"ab {anything.replace('-', '')}") == ["n.md:1"]


@given(st.text() | st.text("Cé1+# "))
def test_a_line_has_the_words_that_the_index_has(text):
    assert [token.word for token in words.tokens(words.compose(text))] == words.fold(text).split()
    assert words.fold(text).count("\n") == text.count("\n")


PIECES = st.sampled_from(["a", "b", "é\n", "#a", "[[x|b]]", "aB", "und", "C++"])


@given(st.lists(st.tuples(st.sampled_from("xyz"), st.none() | st.lists(PIECES).map(" ".join))))
def test_edits_give_the_index_that_a_fresh_build_gives(edits):
    index, files = Index(None), {}
    for path, text in edits:
        index.apply([Remove(path) if text is None else Put(path, "", text.encode())])
        files[path] = text
    fresh = index_of({path: text for path, text in files.items() if text is not None})
    for query in ("a b e", "a*", "x y z", "c++ und"):
        assert search(index, query) == search(fresh, query)


async def test_an_index_of_the_last_release_is_built_anew(release_cfe0663, tmp_path):
    code = (
        "import pathlib, sys; from brainfs.search.index import Index, Put;"
        "Index(pathlib.Path(sys.argv[1])).apply([Put('n.md', '', b'deployed')])"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "i"], env=release_cfe0663, check=True)
    keeper = IndexKeeper(tmp_path / "i", lambda: None)

    async def work():
        assert keeper.stamps == {}
        await keeper.apply([Put("n.md", "", b"deployed")])
        return await keeper.search(Search(parse("deployment"), 9, lambda *_: True))

    assert [hit.path for hit in (await keeper.use(work)).hits] == ["n.md"]
    keeper.close()
