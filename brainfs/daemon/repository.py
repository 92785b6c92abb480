"""A BRAIN argument that names a git repository, and perhaps a branch after a `#`."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

from brainfs.daemon.failure import Failure
from brainfs.stores.git import GitStore
from brainfs.stores.git.remote import remote_of, without_password


@dataclass(frozen=True, repr=False)
class Repository:
    """Only `url` may hold a password."""

    url: str
    branch: str | None

    @classmethod
    def named(cls, name: str) -> "Repository | None":
        _, mark, branch = without_password(name).partition("#")  # A password may have one too.
        if (url := remote_of(name.removesuffix(mark + branch))) is None:
            return None
        if mark and not branch:
            raise Failure("the branch's name is empty")
        return cls(url, branch or None)

    @property
    def name(self) -> str:
        """The same for each way to write the argument, and itself such an argument."""
        url = without_password(self.url)
        source = url if remote_of(url) == url else f"git+{url}"
        return f"{source}#{self.branch}" if self.branch else source

    @property
    def identity(self) -> str:
        """It cannot be taken for that of a brain on a server, which starts with `http`."""
        return f"git+{self.name}" if self.name.startswith(("http://", "https://")) else self.name

    @property
    def has_password(self) -> bool:
        return without_password(self.url) != self.url

    @property
    def folder(self) -> Path | None:
        """None unless the repository is on this machine."""
        return Path(unquote(urlsplit(self.url).path)) if self.url.startswith("file://") else None

    def copy_in(self, state: Path) -> Path:
        """A state folder may pass from one brain to another, so each has a copy of its own."""
        return state / "git" / hashlib.sha256(os.fsencode(self.identity)).hexdigest()[:16]

    def open(self, state: Path) -> GitStore:
        return GitStore(self.url, self.branch, self.copy_in(state))
