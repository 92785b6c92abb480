"""A merge never makes nonsense. In the cases, `|` ends a line."""

import json
import random
import re

import pytest
import tomlkit
import yaml
from hypothesis import given
from hypothesis import strategies as st

from brainfs.stores.merge import merge
from brainfs.text.diff import differences
from brainfs.text.files import join_files
from brainfs.text.merge import Collision
from tests.bench.merges import parses


def text(case):
    return case and case.replace("|", "\n").replace("¦", "|").encode()


def merged(base, ours, theirs, path="n.md"):
    result = merge(base, ours, theirs, path)
    assert result == merge(base, theirs, ours, path)
    return result


def check(case, path="n.md"):
    *sides, expected = (text(one) if one else None if one is None else b"" for one in case)
    assert merged(*sides, path) == expected
    for saved in (lambda t: t.replace(b"\n", b"\r\n"), lambda t: b"\xef\xbb\xbf" + t):
        assert merged(*map(saved, sides), path) == (expected and saved(expected))
        if all(sides):  # Only one side's editor saves it like that.
            mixed = sides[0], saved(sides[1]), sides[2]
            assert merged(*mixed, path) == (expected and saved(expected))


@pytest.mark.parametrize(
    "case",
    [
        ("a: 1|", "a: 1|status: done|", "status: open|a: 1|", None),
        ("a: 1|", "a: 1|b: 2|", "b: 2|a: 1|", "a: 1|b: 2|"),
        ("a: 1|", "a: 1|b: 2|", "a: 1|c: 3|", "a: 1|b: 2|c: 3|"),
        ("a: 1|b: 1|", "b: 1|a: 1|", "a: 2|b: 1|", "b: 1|a: 2|"),
        ("a: 1|b: 1|", "b: 1|", "a: 2|b: 1|", None),
        ("a: 1|b: 1|", "b: 1|", "a: '1'|b: 2|", "b: 2|"),
        ("a: 1|", "a: 2|", "a: 1  # why|", "a: 2  # why|"),
        ("a: 1|", "a: 1 # x|", "a: 1 # y|", None),
        ("#  c||a:   1|", "#  c||a:   1|b: 2|", "#  c||a:   1|c: 3|", "#  c||a:   1|b: 2|c: 3|"),
        ("a: 1|", "a: 1|tags: [x]|", "a: 1|tags: [y]|", "a: 1|tags: [x, y]|"),
        ("tags: [a]|", "tags: [a, b]|", "tags: [a, c]|", "tags: [a, b, c]|"),
        ("tags: [é, b]|", "tags: [é, 東]|", "tags: [é, b, c]|", "tags: [é, c, 東]|"),
        ("tags: [a] # w|", "tags: [a, b] # w|", "tags: [] # w|", "tags: [b] # w|"),
        ("tags: a|", "tags: [a, b]|", "tags: [a, c]|", "tags: [a, b, c]|"),
        ("tags:|", "tags:|- b|", "tags: [c]|", "tags:|- b|- c|"),
        ("tags: [a]|", "tags:|  - a|  - b|", 'tags: ["a", c]|', 'tags:|  - "a"|  - c|  - b|'),
        ("t:|- a|", "t:|  - a|  - b|", "t:|- a||# why|- c|", "t:|  - a||  # why|  - c|  - b|"),
        ("t:|- a|- b|", "t:|", "t:|- a|- b|- c|", "t:|- c|"),
        ("at: [1, 2]|", "at: [1, 3]|", "at: [1, 4]|", None),
        ("by:|- n: a|  r: x|", "by:|- n: a|  r: y|", "by:|- n: a|  r: z|", None),
        ("by:|- n: a|  r: x|", "by:|- n: b|  r: x|", "by:|- n: a|  r: z|", "by:|- n: b|  r: z|"),
        ("by:|- n: a|", "by:|- n: a|- n: b|", "by:|- n: a|- n: c|", "by:|- n: a|- n: b|- n: c|"),
        ("m:|  a: 1|", "m:|  a: 1|  b: 2|", "m:|  b: 3|  a: 1|", None),
        ("m: {a: 1}|", "m: {a: 1, b: 2}|", "m: {a: 3}|", "m: {a: 3, b: 2}|"),
        ("d: ¦|  1|  2|  3|", "d: ¦|  A|  2|  3|", "d: ¦|  1|  2|  B|", "d: ¦|  A|  2|  B|"),
        ("a: b: c|", "a: b: c|x: 1|", "a: b: c|x: 2|", None),
        ("a: 1|b: 1|a: 2|", "b: 1|a: 2|", "a: 1|b: 1|a: 3|", "b: 1|a: 3|"),
        ("a: &x 1|b: 1|", "b: 1|", "a: &x 1|b: *x|", None),
    ],
)
def test_frontmatter_merges_by_key(case):
    check([one and f"---|{one}---|body|" for one in case])


@pytest.mark.parametrize(
    "field",
    [
        "updated: {}|",
        "Last_Modified: '{}' # by a tool|",
        "date modified: {} 10:00|",
        "lastmod: {} 10:00:00 +0200|",
        "metadata:|  kind: x|  modified: {}T10:00:00Z|",
        "metadata: {{modified: {}}}|",
        "description: not: valid|updatedAt: {}|",
    ],
)
def test_the_later_stamp_wins(field):
    def note(day, body):
        return f"---|{field.format(f'2025-01-0{day}')}---|{body}"

    check((note(1, "1|2|"), note(3, "A|2|"), note(2, "1|B|"), note(3, "A|B|")))
    check((note(2, "1|2|"), note(1, "A|2|"), note(2, "1|B|"), note(1, "A|B|")))


@pytest.mark.parametrize("field", ["due: 2025-01-0{}", "updated: {}", "updated: 0{}/02/2025"])
def test_only_a_stamp_that_is_a_time_takes_the_later(field):
    check([*(f"---|{field.format(day)}|---|" for day in (1, 2, 3)), None])


@pytest.mark.parametrize(
    "case",
    [
        ("text|", "---|a: 1|---||text|", "---|b: 2|---||text|", "---|a: 1|b: 2|---||text|"),
        ("text|", "---|a: 1|---|text|", "# Title|text|", "---|a: 1|---|# Title|text|"),
        ("---|a: 1|---|x|", "x|", "---|a: 1|---|x|y|", "x|y|"),
        ("1|", "1|both|A|", "1|both|B|", "1|both|A|B|"),
        ("1|", "1|A|both|", "1|B|both|", "1|A|B|both|"),
        ("1|", "1||## H||- a|", "1||## H||- b|", "1||## H||- a|- b|"),
        ("## Z|", "## H||- a||## Z|", "## H||- b||## Z|", "## H||- a|- b||## Z|"),
        ("1|", "1||one|", "1||two|", "1||one||two|"),
        ("1|", "1|## A|- todo|", "1|## B|- todo|", "1|## A|- todo|## B|- todo|"),
        ("1|", "1|- a|  - todo|", "1|- b|  - todo|", "1|- a|  - todo|- b|  - todo|"),
        ("1|", "1||Ann|open|", "1||Bob|open|", "1||Ann|open||Bob|open|"),
        ("1|", "1|```py|a|```|", "1|```py|b|```|", "1|```py|a|```|```py|b|```|"),
        ("1|", "1|<tr>|a|</tr>|", "1|<tr>|b|</tr>|", "1|<tr>|a|</tr>|<tr>|b|</tr>|"),
        ("1|", "1||¦k¦|¦-¦|¦ a ¦|", "1||¦k¦|¦-¦|¦ b ¦|", "1||¦k¦|¦-¦|¦ a ¦|¦ b ¦|"),
        ("1|", "1|Ann:|- tea|- a|", "1|Bob:|- tea|- b|", "1|Ann:|- tea|- a|Bob:|- tea|- b|"),
        ("1|", "1||**A**|- done|", "1||**B**|- done|", "1||**A**|- done||**B**|- done|"),
        ("x|To do:|```|a|```|", "x|", "x|To do:|```|a|rm b|```|", None),
        ("# A|x|# B|y|# C|", "# A|# B|y|x|# C|", "# A|# B|y|# C|x|", None),
        ("- a|", "- a|## New|- y|", "- a|- x|", "- a|- x|## New|- y|"),
        ("- a|", "- a|- b|", "- a|\t- sub|", "- a|\t- sub|- b|"),
        ("- a|", "- a||text|", "- a|- b|", "- a|- b||text|"),
        ("- a task|", "- a task!|## New|", "- a task|- x|", "- a task!|- x|## New|"),
        ("- a task|", "- a task!|both|", "- a task|both|", "- a task!|both|"),
        ("old|", "other|both|", "old|both|", "other|both|"),
        ("a||# Z|", "a|both||# Z|", "a||both||# Z|", "a|both||# Z|"),
        ("1|", "1|Open the main settings.|", "1|Open the [[main]] settings.|", None),
        (
            "1|",
            "1|We met on Monday|",
            "1|We met on Sunday|",
            "1|We met on Monday|We met on Sunday|",
        ),
        ("# 4|a|# 5|b|# 6|", "# 4|a|# 6|", "# 4|a|# 5|b|do not ship|# 6|", None),
        ("- 4|- 5|", "- 4|", "- 4|- 5|  do not ship|", None),
        ("# 5|b|", "", "# 5|b|new|", "new|"),
        ("1|", "1|* both|* a|", "1|*   both|", "1|*   both|* a|"),
        ("- 4|- 5|", "- 4|", "- 4|- 5|- 6|", "- 4|- 6|"),
        ("# A|x|# B|x|# C|x|", "# C|x|# B|x|# A|x|", "# A|x|new|# B|x|# C|x|", None),
        ("# Old||x|", "# Renamed||x|", "# Old||new|x|", "# Renamed||new|x|"),
        ("a|b|c|", "X|Y|Z|W|", "a|new|b|c|", None),
        ("a||b||c|", "a||c|", "a!||c|", "a!||c|"),
        ("a||b||c|", "a|", "a||b||new||c|", "a||new||"),
    ],
)
def test_an_addition_stays_where_it_was_put_and_is_there_once(case):
    check(case)


@pytest.mark.parametrize("count", [300, 3000])
@pytest.mark.parametrize("body", ["- owner {0}|- due {0}||", "- owner|- due||"])
def test_a_line_stays_in_its_section_when_all_headings_change(count, body):
    def note(level, extra="", numbers=range(count)):
        return "".join(f"{level} Task {n}|{extra * (n == 5)}{body.format(n)}" for n in numbers)

    line, fewer = "do not ship|", range(1, count)
    check((note("##"), note("###"), note("##", line), note("###", line)))
    check((note("##"), note("###", "", fewer), note("##", line), note("###", line, fewer)))


@pytest.mark.parametrize(
    ("path", "case"),
    [
        ("a.json", ("[|1,|2|]|", "[|0,|1,|2|]|", "[|]|", None)),
        (".babelrc", ("[|1,|2|]|", "[|0,|1,|2|]|", "[|]|", None)),
        ("a.json", ('{|"a":1|}', '{|"k":1,|"a":1|}', '{|"a":1|,"k":2|}', None)),
        ("a.json", ("[|1,|2|]", "[|0,|1,|2|]", "[|1,|3|]", "[|0,|1,|3|]")),
        ("a.json", ("//|[|1,|2|]|", "//|[|0,|1,|2|]|", "//|[|]|", "//|[|0,|]|")),
        ("n.md", ("x|", "x|[^1]: One|", "x|[^1]: Two|", None)),
        ("n.md", ("x|", "[home]: /a|x|", "x|[home]: /b|", None)),
        (
            "n.md",
            ("x|", "x|[ann]: I agree|", "x|[ann]: Not yet|", "x|[ann]: I agree|[ann]: Not yet|"),
        ),
        ("a.toml", ("[a]|x=1|[b]|y=1|", "[a]|x=1|", "[a]|x=1|[b]|y=1|z=1|", None)),
        ("n.md", ("+++|a=1|+++|", "+++|k=1|a=1|+++|", "+++|a=1|k=2|+++|", None)),
        ("a.log", ("0|", "0|job A|OK|", "0|job B|OK|", "0|job A|OK|job B|OK|")),
        ("a.log", ("0|", "0|a|both|", "0|both|b|", "0|a|both|b|")),
        ("a.jsonl", ("", '{"a":1}|', '{"a":2}|', '{"a":1}|{"a":2}|')),
        ("a.toml", ("a=1|b=1|", "k=1|a=1|b=1|", "a=1|b=1|k=2|", None)),
        ("a.toml", ("a=1|b=1|", "j=1|a=1|b=1|", "a=1|b=1|k=2|", "j=1|a=1|b=1|k=2|")),
        ("a.YML", ("a: 1|b: 1|", "k: 1|a: 1|b: 1|", "a: 1|b: 1|k: 2|", None)),
        ("a.yaml", ("a: &x 1|b: 1|c: 1|", "b: 1|c: 1|", "a: &x 1|b: 1|c: *x|", None)),
        (
            "a.yaml",
            (
                "---|a: 1|---|a: 1|",
                "---|a: 2|---|a: 1|",
                "---|a: 1|---|a: 3|",
                "---|a: 2|---|a: 3|",
            ),
        ),
    ],
)
def test_what_parsed_on_both_sides_still_parses(path, case):
    check(case, path)


BOMB = "a0: &a0 [x, x]|" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]|" for n in range(60))
DEEP = "[" * 200_000 + "]" * 200_000


@pytest.mark.parametrize(
    ("path", "form"),
    [
        ("a.yaml", f"x: X|{BOMB}y: Y|"),
        ("n.md", f"---|x: X|{BOMB}y: Y|---|"),
        ("a.yaml", f"x: X|d: {DEEP}|y: Y|"),
        ("n.md", f"---|x: X|d: {DEEP}|y: Y|---|"),
        ("a.toml", f"x = X|d = {DEEP}|y = Y|"),
        ("a.json", f"[X,|{DEEP},|Y]|"),
    ],
    ids=range(6),
)
def test_deep_nesting_and_exploding_aliases_are_conflicts(path, form):
    sides = (text(form.replace("X", x).replace("Y", y)) for x, y in ("11", "21", "12"))
    assert merged(*sides, path) is None


def test_keeping_both_merges_frontmatter_and_refuses_nonsense():
    one = text("---|tags: [a]|updated: 2025-01-02|---|same|one|")
    two = text("---|tags: [b]|updated: 2025-01-01|---|same|two|")
    both = text("---|tags: [a, b]|updated: 2025-01-02|---|same|one|two|")
    assert join_files(one, two, "n.md") == both
    with pytest.raises(Collision, match="'status' different values"):
        join_files(text("---|status: a|---|"), text("---|status: b|---|"), "n.md")
    with pytest.raises(Collision, match="the JSON would not parse"):
        join_files(b'{"a": 1}', b'{"a": 2}', "a.json")


WORDS = st.sampled_from(["a", "b", "c", "é", "2025-01-01", "2025-01-02"])
KEYS = st.sampled_from(["tags", "updated", "m", "x"])
VALUES = st.recursive(
    WORDS, lambda v: st.lists(v, max_size=3) | st.dictionaries(KEYS, v, max_size=3), max_leaves=5
)
DATA = st.dictionaries(KEYS, VALUES, min_size=1)
LINES = ["# H\n", "## I\n", "\n", "- a\n", "- b\n", "  - c\n", "text\n", "```\n", "---\n", "<p>\n"]
BODY = st.lists(st.sampled_from(LINES), max_size=8).map("".join)


@st.composite
def three_files(draw):
    path, base = draw(st.sampled_from(["n.md", "n.md", "a.json", "a.yaml", "a.toml"])), draw(DATA)

    def written(data):
        if path == "a.json":
            return json.dumps(data, indent=1, ensure_ascii=False)
        if path == "a.toml":
            return tomlkit.dumps(data)
        style, indent = draw(st.sampled_from([False, None])), draw(st.sampled_from([2, 4]))
        dumped = yaml.dump(data, default_flow_style=style, indent=indent, allow_unicode=True)
        return dumped if path == "a.yaml" else f"---\n{dumped}---\n{draw(BODY)}"

    return path, [written(data).encode() for data in (base, base | draw(DATA), base | draw(DATA))]


@given(three_files())
def test_a_merge_is_the_same_from_both_sides_invents_no_word_and_parses(files):
    path, (base, ours, theirs) = files
    if (result := merged(base, ours, theirs, path)) is not None:
        old, one, two, words = ({*re.findall(rb"\w+", t)} for t in (base, ours, theirs, result))
        assert words <= one | two
        assert (one | two) - old - {b"01", b"02"} <= words
        assert parses(path, result) or not (parses(path, ours) and parses(path, theirs))


@given(BODY, BODY, BODY)
def test_a_merge_of_any_markdown_keeps_every_new_line(base, ours, theirs):
    if (result := merged(base.encode(), ours.encode(), theirs.encode())) is not None:
        old, one, two = ({*side.splitlines()} - {""} for side in (base, ours, theirs))
        assert (one | two) - old <= {*result.decode().splitlines()} - {""} <= one | two


@pytest.mark.parametrize("kinds", [2, 50, 100_000])
@pytest.mark.parametrize("count", [12, 10_000])
def test_differences_lead_from_the_old_lines_to_the_new_and_stay_small(kinds, count):
    chance = random.Random(kinds)
    for _ in range(300 if count < 100 else 1):
        old = [f"{chance.randrange(kinds) or ''}\n" for _ in range(count)]
        new = list(old)
        for _ in range(edits := 2 + count // 100):
            at = chance.randrange(len(new))
            new[at : at + chance.randrange(2)] = chance.sample(old, chance.randrange(2))
        rebuilt, hunks = list(old), differences(old, new)
        for start, end, first, last in reversed(hunks):
            rebuilt[start:end] = new[first:last]
        assert rebuilt == new
        assert sum(end - start + last - first for start, end, first, last in hunks) <= 2 * edits
