"""Ignore patterns, against what git itself makes of them."""

import os
import random
import re
import subprocess

import pytest

from brainfs.folder.patterns import Patterns, from_top, lines_of
from brainfs.stores.paths import ancestors

FOLDERS = ["", "a/", "b/", "a/b/", "a/b/a/", "d.md/", "b/A b/", "[a]/"]
NAMES = ["c", "c.md", "ab", "B.md", ".c", "c ", "!c", "#c", "*", "é", "1", "]", "-", "z"]
PIECES = [
    *["a", "b", "c", "*", "*", "**", "?", ".md", "*.md", "d.md", "A b", "é", "??", "B"] * 3,
    *["[ab]", "[!a]", "[^a-c]", "[a-c]", "[z-a]", "[]]", "[!]]", "[a-]", "[--1]", "[a/]", "[", "]"],
    *["[[:upper:]]", "[[:digit:]c]", "[![:alpha:]]", "[[:punct:]]", "[[:no:]]", "[[:a]", "[\\]]"],
    *["\\*", "\\[a]", "\\!", "\\#", "#", "!", "\\ ", " ", "\\", "\\c", "***", "[a-\\c]", "[a-c-z]"],
]
# Git's releases disagree about `**` just after the plain start of a pattern.
DISPUTED = re.compile(r"!?[^*?\[\\]*[^*?\[\\/!]\*\*|!.*!\*\*|[^!].*!\*\*")
KNOWN = [
    "*\n!*/\n!*.md",
    "a/**\n!a/b/\n!a/b/c",
    "a/\n!a/c",
    "/*\n!/a\n/a/*\n!/a/b",
    "a/*\n!c",
    "**/b/**/c\na/**/",
    "\ufeffc\r\n*.md  \r\n!B.md\r",
    "c\n!a\n!b/",
    "*/**\\/**",
]


def generated(seed):
    choose = random.Random(seed)

    def line():
        names = (
            "".join(choose.choices(PIECES, k=choose.choice([1, 1, 1, 2, 3])))
            for _ in range(choose.choice([1, 1, 1, 2, 2, 3]))
        )
        start, end = choose.choice(["", "", "", "/", "!", "!", "!/"]), choose.choice(["", "", "/"])
        return start + "/".join(names) + end

    lines = (line() for _ in range(choose.randint(1, 8)))
    return "\n".join(line for line in lines if not DISPUTED.match(line))


@pytest.fixture
def by_git(rig, tmp_path):
    """Fills the folder, and gives a function from patterns to the files that git would add."""
    for path in (folder + name for folder in FOLDERS for name in NAMES):
        rig.put(path, b"")
    env = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
    git = ["git", f"--git-dir={tmp_path}/git", f"--work-tree={rig.path}"]
    subprocess.run([*git, "init", "-q"], env=env, check=True)

    def listed(patterns, *options):
        (rig / ".gitignore").write_bytes(patterns.encode())
        command = [*git, *options, "ls-files", "-zo", "--exclude-standard"]
        found = subprocess.check_output(command, env=env, cwd=rig.path).decode().split("\0")
        return {path for path in found if path and not path.endswith("ignore")}

    return listed


def kept(text, paths, *, folds=False):
    say = Patterns(lines_of(text.encode()), folds=folds).say
    return {
        path
        for path in paths
        if not say(path, is_folder=False)
        and not any(say(above, is_folder=True) for above in ancestors(path))
    }


def test_generated_patterns_match_what_they_match_in_git(by_git):
    everything, outcomes = by_git(""), set()
    for text in (*KNOWN, *map(generated, range(int(os.environ.get("BRAINFS_PATTERNS", 400))))):
        outcomes.add(frozenset(expected := by_git(text)))
        assert kept(text, everything) == expected, text
    assert len(outcomes) > 100


@pytest.mark.parametrize("text", [*KNOWN, *map(generated, range(6))])
async def test_a_folder_sends_what_git_would_add(rig, autojump_clock, by_git, text):
    expected = by_git(text)
    (rig / ".brainfsignore").symlink_to(".gitignore")
    assert await rig.once() == {}
    assert rig.stored().keys() - {".gitignore"} == expected


def nested(rig, seed):
    """Gives some subfolders generated patterns, and returns the text of each."""
    texts = {f[:-1]: generated(f"{seed}{f}") for f in ("[a]/", "a/", "a/b/", "b/A b/")}
    for folder, text in texts.items():
        rig.put(f"{folder}/.gitignore", text.encode())
    return texts


def test_generated_patterns_in_subfolders_match_what_they_match_in_git(rig, by_git):
    everything, outcomes = by_git(""), set()
    for seed in range(int(os.environ.get("BRAINFS_PATTERNS", 400))):
        texts = {"": generated(seed)} | nested(rig, seed)
        own = {f: map(bytes.decode, lines_of(text.encode())) for f, text in texts.items()}
        lines = [line for folder in own for line in from_top(folder, own[folder])]
        outcomes.add(frozenset(expected := by_git(texts[""])))
        assert kept("\n".join(lines), everything) == expected, texts
    assert len(outcomes) > 100


@pytest.mark.parametrize("seed", range(4))
async def test_a_folder_with_patterns_in_subfolders_sends_what_git_would_add(
    rig, autojump_clock, by_git, seed
):
    for folder in ("", *nested(rig, seed)):
        (rig / folder / ".brainfsignore").symlink_to(".gitignore")
    expected = by_git(generated(seed))
    assert await rig.once() == {}
    assert {path for path in rig.stored() if not path.endswith(".gitignore")} == expected


def test_case_and_composition_count_only_where_the_filesystem_minds_them(by_git):
    everything = by_git("")
    for text in ("C.MD", "b.*\n!A/B.MD", "a B/", "[a-b].md", "[[:lower:]].md"):
        assert kept(text, everything, folds=True) == by_git(text, "-c", "core.ignorecase=true")
    spellings = {"priv\u00e9/a", "prive\u0301/a", "PRIV\u00c9/a"}
    for text in ("priv\u00e9/", "prive\u0301/"):
        assert kept(text, spellings, folds=True) == set()
        assert kept(text, spellings) == spellings - {f"{text}a"}


def test_a_pattern_with_many_stars_comes_to_an_end():
    paths = {"a" * 250, "a/" * 200 + "a"}
    assert kept("*a" * 40 + "*b\n" + "**/a/" * 40 + "b", paths) == paths
