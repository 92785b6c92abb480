"""Real merges, mined from git repositories, beside `git merge-file`; and merges of long notes.

A case is a file that both parents of a merge commit changed, with the result that was recorded.
"""

import json
import subprocess
import tempfile
import time
import tomllib
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import yaml

from brainfs.stores.merge import merge

KINDS = ("*.md", "*.markdown", "*.yml", "*.yaml", "*.toml", "*.json")
OUTCOMES = ("as recorded", "otherwise", "conflict")


class Case(NamedTuple):
    commit: str
    path: str
    base: bytes
    ours: bytes
    theirs: bytes
    recorded: bytes


def mine(repository):
    def git(*arguments, check=True):
        command = ["git", "-C", repository, *arguments]
        return subprocess.run(command, capture_output=True, check=check).stdout

    def changed(old, new):
        names = git(
            "diff-tree", "-r", "-z", "--name-only", "--diff-filter=M", old, new, "--", *KINDS
        )
        return set(names.decode().split("\0")[:-1])

    seen = set()
    merges = git("rev-list", "--min-parents=2", "--max-parents=2", "--parents", "--all").decode()
    for commit, one, two in map(str.split, merges.splitlines()):
        fork = git("merge-base", one, two, check=False).decode().strip()
        if fork in ("", one, two):
            continue
        for path in sorted(changed(fork, one) & changed(fork, two)):
            texts = tuple(
                git("cat-file", "blob", f"{at}:{path}", check=False)
                for at in (fork, one, two, commit)
            )
            if texts[3] and len(set(texts[:3])) == 3 and texts not in seen:
                seen.add(texts)
                yield Case(commit, path, *texts)


def by_git(case):
    with tempfile.TemporaryDirectory(prefix="brainfs-bench-") as folder:
        for name in ("ours", "base", "theirs"):
            Path(folder, name).write_bytes(getattr(case, name))
        command = ["git", "merge-file", "-p", "ours", "base", "theirs"]
        result = subprocess.run(command, cwd=folder, capture_output=True)
    return None if result.returncode else result.stdout


def by_brainfs(case):
    return merge(case.base, case.ours, case.theirs, case.path)


class _Strict(yaml.BaseLoader):
    def construct_mapping(self, node, deep=False):
        return _once(self.construct_pairs(node, deep))


def _once(pairs):
    if len({repr(key) for key, _ in pairs}) < len(pairs):
        raise ValueError("a key is there twice")
    return {repr(key): value for key, value in pairs}


def parses(path, data):
    """By the libraries' own loaders, and none of brainfs's code."""
    try:
        text = data.decode("utf-8-sig").replace("\r\n", "\n")
        if path.endswith(".json"):
            json.loads(text, object_pairs_hook=_once)
        elif path.endswith(".toml"):
            tomllib.loads(text)
        elif path.endswith((".yml", ".yaml")):
            list(yaml.load_all(text, _Strict))
        elif text.startswith("---\n") and "\n---" in text:
            yaml.load(text[: text.index("\n---")], _Strict)
    except (ValueError, yaml.YAMLError):
        return False
    return True


def outcome(case, result):
    return OUTCOMES[2 if result is None else result != case.recorded]


def is_broken(case, result):
    sides_parse = parses(case.path, case.ours) and parses(case.path, case.theirs)
    return result is not None and sides_parse and not parses(case.path, result)


def real_merges(repositories):
    print("\n| Repository | Merges | By | As recorded | Otherwise | Conflict | No longer parses |")
    print("| --- " * 7 + "|")
    worse = []
    for repository in repositories:
        cases = list(mine(repository))
        outcomes = []
        for name, way in (("brainfs", by_brainfs), ("`git merge-file`", by_git)):
            results = [way(case) for case in cases]
            outcomes.append(list(map(outcome, cases, results)))
            counts = " | ".join(str(Counter(outcomes[-1])[one]) for one in OUTCOMES)
            broken = sum(map(is_broken, cases, results))
            print(f"| {repository} | {len(cases)} | {name} | {counts} | {broken} |", flush=True)
        for case, ours, gits in zip(cases, *outcomes, strict=True):
            if gits == "as recorded" != ours:
                worse.append(f"{case.commit[:10]} {case.path}: {ours}")
    print(f"\nAs recorded with git only: {len(worse)}", *worse, sep="\n")


def long_merges():
    """One side edits every other line, and the other adds a line at the end."""
    print("\n| Lines | MB | brainfs | `git merge-file` |\n| --- | --- | --- | --- |")
    for count in (800, 8_000, 80_000):
        lines = [b"- the fact number %d, which is worth keeping\n" % n for n in range(count)]
        edited = [line if n % 2 else line.upper() for n, line in enumerate(lines)]
        base = b"".join(lines)
        case = Case("", "note.md", base, b"".join(edited), base + b"- one more\n", b"")
        cells = []
        for way in (by_brainfs, by_git):
            seconds = []
            for _ in range(3):
                began = time.perf_counter()
                assert way(case) == case.ours + b"- one more\n"
                seconds.append(time.perf_counter() - began)
            cells.append(f"{1000 * sorted(seconds)[1]:.0f} ms")
        print(f"| {count:,} | {len(base) / 1e6:.2f} | {' | '.join(cells)} |")
