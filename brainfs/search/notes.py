"""Which files are notes, and the parts of a note that count for more."""

import re
from typing import NamedTuple

from brainfs.stores.base import MIB
from brainfs.stores.paths import SIDECAR, is_reserved, is_server_index

LARGEST = 8 * MIB
_FRONTMATTER = re.compile(r"\s{0,8}---[ \t]*\n(.{0,16384}?\n)??(?:---|\.\.\.)[ \t]*(?:\n|$)", re.S)
_FIELD = re.compile(r"^([A-Za-z_][\w-]*):(.*(?:\n[ \t-].*)*)", re.M)
_HEADING = re.compile(r"^#{1,6}[ \t]+(.+)", re.M)
_TITLE_LENGTH = 300


def is_searched(path: str) -> bool:
    """False for the files that git, brain servers and brainfs keep for themselves."""
    is_private = path == SIDECAR or is_server_index(path) or is_reserved(path)
    return not is_private and "/.git/" not in f"/{path}/"


class Note(NamedTuple):
    title: str
    summary: str
    tags: list[str]
    # Where the text after the frontmatter begins.
    body_start: int


def describe(text: str) -> Note:
    """Frontmatter that is not closed, or has no field, is a part of the body."""
    found = _FRONTMATTER.match(text)
    pairs = _FIELD.findall(found[1] or "") if found else []
    fields = {name.lower(): value for name, value in pairs}
    start = found.end() if found and fields else 0
    title = _scalar(fields.get("name") or fields.get("title", ""))
    if not title and (heading := _HEADING.search(text, start, start + 4096)):
        title = heading[1].strip()
    tags = (tag.strip(" \t[]\"'#") for tag in re.split(r",|\n[ \t]*-?", fields.get("tags", "")))
    summary = _scalar(fields.get("description") or fields.get("summary", ""))
    return Note(title[:_TITLE_LENGTH], summary, [tag for tag in tags if tag], start)


def _scalar(value: str) -> str:
    text = " ".join(re.sub(r"^\s*[>|][+-]?\s*\n", "", value).split())
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text
