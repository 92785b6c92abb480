"""Which notes the Python and Go brain servers index. The TypeScript one takes them anywhere."""

import re
from collections.abc import Iterable

INDEXED_FOLDERS = "memory/global/, memory/project/NAME/, wiki/ or raw/documents/"
_INDEXED = re.compile(
    r"(memory/global|memory/project/[^/]+|wiki|raw/(documents|\.sources|lme))/.*\.md", re.S
)
# What is hidden or generated is not meant for the agent's search.
_UNMEANT = re.compile(r"(^|/)(\.|_[^/]*$)")


def not_indexed(paths: Iterable[str]) -> list[str]:
    return sorted(
        path
        for path in paths
        if path[-3:].lower() == ".md" and not _INDEXED.fullmatch(path) and not _UNMEANT.search(path)
    )
