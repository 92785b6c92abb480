"""The names of the scratch files that editors make beside a note. Each function takes a path."""

import re

# Swap and lock files, as globs. They mean nothing on another machine.
SWAP_AND_LOCK_FILES = (".*.sw?", ".#*")
# What vim makes and removes, to see whether it may write to a folder.
_PROBE = "4913"
_SWAP = re.compile(r"\.sw.\Z")
_SCRATCH = re.compile(
    rf"""\..*\.(sw[a-px]|kate-swp) | \.\#.* | \#.*\# | \.goutputstream-\w+
    | sed(?![a-z]{{6}})[A-Za-z0-9]{{6}} | \.~lock\..*\# | {_PROBE}""",
    re.VERBOSE | re.DOTALL,
)
_SCRATCH_ENDINGS = ("~", "___jb_tmp___", "___jb_old___", ".crswap", ".vsctmp")


def _name(path: str) -> str:
    return path.rpartition("/")[2]


def is_backup(path: str) -> bool:
    return path.endswith("~")


def may_be_backup_of(path: str, original: str) -> bool:
    """Editors name a backup after its file, and vim changes the last letter if that is taken."""
    return _SWAP.search(path) is None and _name(original)[:-1] in _name(path)


def is_fleeting(path: str) -> bool:
    """Whether the editor normally removes it before its save is over."""
    return is_backup(path) or _name(path) == _PROBE


def is_scratch(path: str) -> bool:
    """Whether it is any swap, lock, backup or temporary file, of an editor or of `sed -i`."""
    return path.endswith(_SCRATCH_ENDINGS) or _SCRATCH.fullmatch(_name(path)) is not None
