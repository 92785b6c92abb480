"""Which files are notes, and the parts of a note that count for more."""

import posixpath
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from brainfs.search.words import compose, fold
from brainfs.stores.base import MIB
from brainfs.stores.paths import SIDECAR, is_reserved, is_server_index, is_within
from brainfs.text.frontmatter import read_frontmatter

LARGEST = 8 * MIB
_HEADING = re.compile(r"^#{1,6}[ \t]+(.+)", re.M)
_TITLE_LENGTH = 300
_CODE = re.compile(r"```.*?(?:```|\Z)|~~~.*?(?:~~~|\Z)|`[^`\n]+`", re.S)
_HASHTAG = re.compile(r"#(?<![^\s(]#)(?<!\]\(#)(?=\d*[^\W\d])(\w[\w/-]{0,99})")
_LINK = re.compile(r"\[\[([^][|#\n]{1,200})(?:#[^][|\n]{0,200})?(?:\|([^][\n]{0,200}))?]]")


def is_searched(path: str) -> bool:
    """False for the files that git, brain servers and brainfs keep for themselves."""
    is_private = path == SIDECAR or is_server_index(path) or is_reserved(path)
    return not is_private and "/.git/" not in f"/{path}/"


class Note(NamedTuple):
    """What a note says about itself."""

    title: str
    summary: str
    # Those of the frontmatter, and each #tag outside code.
    tags: list[str]
    # Where the text after the frontmatter begins.
    body_start: int
    # The note that has taken its place, as the brain servers mark it, or nothing.
    superseded_by: str


def describe(text: str) -> Note:
    front = read_frontmatter(text)
    start, title = front.body_start, front.value("name") or front.value("title")
    if not title and (heading := _HEADING.search(text, start, start + 4096)):
        title = heading[1].strip()
    tags = [name for tag in front.values("tags") if (name := tag.strip("[]\"'").lstrip("#"))]
    if "#" in text:
        tags += _HASHTAG.findall(_CODE.sub("_", text[start:]))
    summary = front.value("description") or front.value("summary")
    successor = front.value("superseded_by") or front.value("supersededby")
    successor = "" if successor.lower() in ("null", "~", "false", "[]") else successor
    return Note(title[:_TITLE_LENGTH], summary, list(dict.fromkeys(tags)), start, successor)


def has_tags(own: Sequence[str], wanted: Iterable[str]) -> bool:
    """Whether each wanted tag is among a note's `own`. A nested `ops/db` also counts as `ops`."""
    names = (compose(tag).lower().lstrip("#") for tag in wanted)
    return all(any(is_within(compose(tag).lower(), name) for tag in own) for name in names)


def link_name(name: str) -> str:
    """One spelling for a note's file name, its title and what a link calls it."""
    return " ".join(fold(posixpath.basename(name).removesuffix(".md")).split())


class WikiLink(NamedTuple):
    """A `[[name]]`, which may also be `[[folder/name#heading|label]]` or `[[scope:name]]`."""

    # As `link_name` spells it.
    name: str
    # A folder that the note must be in, in lower case.
    folder: str
    words: str


def links(text: str) -> list[WikiLink]:
    found = []
    for target, label in _LINK.findall(_CODE.sub("_", text)) if "[[" in text else ():
        folder, name = posixpath.split(re.sub(r"^(global|wiki):", r"\1/", target.strip()))
        found.append(WikiLink(link_name(name), folder.strip("./").lower(), f"{name} {label}"))
    return list(dict.fromkeys(link for link in found if link.name))
