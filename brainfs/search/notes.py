"""Which files are notes, and the parts of a note that count for more."""

import re
from typing import NamedTuple

from brainfs.stores.base import MIB
from brainfs.stores.paths import SIDECAR, is_reserved, is_server_index
from brainfs.text.frontmatter import read_frontmatter

LARGEST = 8 * MIB
_HEADING = re.compile(r"^#{1,6}[ \t]+(.+)", re.M)
_TITLE_LENGTH = 300


def is_searched(path: str) -> bool:
    """False for the files that git, brain servers and brainfs keep for themselves."""
    is_private = path == SIDECAR or is_server_index(path) or is_reserved(path)
    return not is_private and "/.git/" not in f"/{path}/"


class Note(NamedTuple):
    """What a note says about itself."""

    title: str
    summary: str
    tags: list[str]
    # Where the text after the frontmatter begins.
    body_start: int


def describe(text: str) -> Note:
    front = read_frontmatter(text)
    start, title = front.body_start, front.value("name") or front.value("title")
    if not title and (heading := _HEADING.search(text, start, start + 4096)):
        title = heading[1].strip()
    tags = [name for tag in front.values("tags") if (name := tag.strip("[]\"'").lstrip("#"))]
    summary = front.value("description") or front.value("summary")
    return Note(title[:_TITLE_LENGTH], summary, tags, start)
