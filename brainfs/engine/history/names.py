"""What a file's name tells history."""

import re

# At the root: what mounts share of links and modes, and servers' own indexes.
_AT_THE_ROOT = re.compile(r"_brainfs\.jsonl|\.search\.db[^/]*|search\.sqlite[^/]*")
# The swap, lock, backup and temporary files of editors and of `sed -i`.
_SCRATCH = re.compile(
    r"""4913 | \..*\.(sw[a-px]|kate-swp) | \.\#.* | \#.*\# | \.goutputstream-\w+
    | sed(?![a-z]{6})[A-Za-z0-9]{6} | \.~lock\..*\#""",
    re.VERBOSE | re.DOTALL,
)
_SCRATCH_ENDINGS = ("~", "___jb_tmp___", "___jb_old___", ".crswap", ".vsctmp")


def is_scratch(path: str) -> bool:
    return path.endswith(_SCRATCH_ENDINGS) or bool(_SCRATCH.fullmatch(path.rpartition("/")[2]))


def is_left_out(path: str) -> bool:
    return ".git" in path.split("/") or is_scratch(path) or bool(_AT_THE_ROOT.fullmatch(path))
