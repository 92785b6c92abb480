"""What a file's name tells history."""

import re

from brainfs.text.editors import is_scratch

# At the root: what mounts share of links and modes, and servers' own indexes.
_AT_THE_ROOT = re.compile(r"_brainfs\.jsonl|\.search\.db[^/]*|search\.sqlite[^/]*")


def is_left_out(path: str) -> bool:
    return ".git" in path.split("/") or is_scratch(path) or bool(_AT_THE_ROOT.fullmatch(path))
