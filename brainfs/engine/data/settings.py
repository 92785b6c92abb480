"""What users can choose about a brain on this machine."""

import fnmatch
import functools
import os
import re
from dataclasses import dataclass, field

from brainfs.stores.base import MIB
from brainfs.text.editors import SWAP_AND_LOCK_FILES

# Fewer deletions than this are never taken for the loss of a brain.
FEWEST_FILES = 5
EDITORS = (
    *("vi", "vim", "vim.*", "view", "gvim", "vimdiff", "nvim", "emacs*", "nano", "pico", "micro"),
    *("hx", "helix", "kak", "joe", "mcedit", "code", "code-*", "codium", "cursor", "obsidian"),
    *("Typora", "[Ll]ogseq", "zettlr", "marktext", "zed", "zed-editor", "sublime_text", "gedit"),
    *("gnome-text-edit", "kate", "kwrite", "geany", "mousepad", "pluma", "xed", "ghostwriter"),
)


@dataclass(frozen=True)
class Settings:
    """Options that hold for as long as a brain is open. docs/reference/commands.md has each."""

    cache_ttl: float = 1.0
    cache_size: int = 512 * MIB
    # Names that stay on this machine.
    local_only: tuple[str, ...] = SWAP_AND_LOCK_FILES
    # Programs whose `fsync` succeeds while the store is away.
    editors: tuple[str, ...] = EDITORS
    # For how many seconds, and in how many bytes, earlier versions are kept.
    history: float = 30 * 24 * 3600
    history_size: int = 512 * MIB
    read_only: bool = False
    # The folder of the brain that the store's paths start at.
    subdir: str = ""
    # Whether links, executable bits and empty folders are written into the brain.
    share: bool = True
    prefetch: bool = True
    uid: int = field(default_factory=os.getuid)
    gid: int = field(default_factory=os.getgid)
    umask: int | None = None

    def is_editor(self, program: str) -> bool:
        """The kernel keeps 15 bytes of a program's name."""
        cut = len(program) == 15 and any(name[:15] == program for name in self.editors)
        return cut or _any_of(self.editors).match(program) is not None

    def has_local_name(self, path: str) -> bool:
        return _any_of(self.local_only).match(path.rpartition("/")[2]) is not None

    def default_mode(self, is_dir: bool) -> int:
        return (0o777 if is_dir else 0o666) & ~(0o022 if self.umask is None else self.umask)


@functools.cache
def _any_of(globs: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile("|".join(map(fnmatch.translate, globs)) or "(?!)")
