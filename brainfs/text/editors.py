"""The names of the scratch files that editors make beside a note. Each function takes a path."""

import re

# Swap and lock files, as globs. They mean nothing on another machine.
SWAP_AND_LOCK_FILES = (".*.sw?", ".#*")
# What vim makes to see whether it may write to a folder, and what `sed -i` writes. Both are gone
# within a moment, so a file of such a name that stays is somebody's own.
_TEMPORARY = re.compile(r"4913|sed[A-Za-z0-9]{6}")
_SWAP = re.compile(r"\.sw.\Z")
_SCRATCH = re.compile(
    r"\..*\.(sw[a-px]|kate-swp)|\.#.*|#.*#|\.goutputstream-\w+|\.~lock\..*#"
    # The memory tool of Anthropic's SDK saves through these.
    r"|\.secure-fs-tmp-[0-9a-f]{16}",
    re.DOTALL,
)
_SCRATCH_ENDINGS = ("~", "___jb_tmp___", "___jb_old___", ".crswap", ".vsctmp")


def _name(path: str) -> str:
    return path.rpartition("/")[2]


def is_backup(path: str) -> bool:
    return path.endswith("~")


def may_be_backup_of(path: str, original: str) -> bool:
    """Editors name a backup after its file, and vim changes the last letter if that is taken."""
    return _SWAP.search(path) is None and _name(original)[:-1] in _name(path)


def original_of(name: str) -> str | None:
    """The name of which this would be the backup or the autosave."""
    return name.removesuffix("~").strip("#") if name.endswith("~") or name[0] == "#" else None


def may_be_temporary(path: str) -> bool:
    return _TEMPORARY.fullmatch(_name(path)) is not None


def is_fleeting(path: str) -> bool:
    """Whether the editor normally removes it before its save is over."""
    return is_backup(path) or may_be_temporary(path)


def is_scratch(path: str) -> bool:
    """Whether it is an editor's swap, lock, backup or temporary file."""
    return path.endswith(_SCRATCH_ENDINGS) or _SCRATCH.fullmatch(_name(path)) is not None
