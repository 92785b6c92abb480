"""From a command's options to a store."""

import contextlib
import difflib
import hashlib
import os
import re
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

import trio

from brainfs.daemon import home
from brainfs.daemon.failure import Failure
from brainfs.daemon.repository import Repository
from brainfs.daemon.state import state_home
from brainfs.stores.brain import BrainCatalog
from brainfs.stores.errors import BrainMissing, NotFound, StoreError
from brainfs.stores.http import is_loopback, parse_url
from brainfs.stores.interface import Catalog, Store
from brainfs.stores.local import LocalCatalog, LocalStore
from brainfs.stores.paths import is_brain_id
from brainfs.stores.token import Token


def jb_home() -> Path:
    return Path(os.environ.get("JB_HOME") or "~/.jeffs-brain").expanduser().resolve()


def token_warnings(token: Token) -> list[str]:
    if token.file and token.file.is_file() and token.file.stat().st_mode & 0o044:
        return [f"other users can read the token file {token.file}; run 'chmod 600' on it"]
    return []


class _OneFolder(LocalCatalog):
    """A brain that is not in a folder `brains`. Only the keys of its commits are below `root`."""

    def __init__(self, root: Path, folder: Path) -> None:
        super().__init__(root)
        self._folder = folder

    async def brains(self) -> list[str]:
        return []

    def open(self, brain: str) -> LocalStore:
        digest = hashlib.sha256(os.fsencode(self._folder)).hexdigest()[:16]
        return LocalStore(self._root, digest, self._folder)


@dataclass(frozen=True)
class Place:
    """Where brains are: on a server, in a Garage bucket, in git, or under `root` here."""

    urls: tuple[str, ...] = ()
    token: Token | None = None
    bucket: str | None = None
    region: str | None = None
    root: Path | None = None
    # The place's only brain, if that is some folder on this machine.
    folder: Path | None = None
    # The place's only brain, if that is in git.
    repository: Repository | None = None

    @classmethod
    def of_folder(cls, path: Path) -> "Place":
        """A brain has one place however it is named, so that its mounts share their records."""
        folder = Path(os.path.realpath(path))
        if os.path.lexists(folder) and not folder.is_dir():
            raise Failure(f"{folder} is not a folder; a brain with a slash in its name must be one")
        if (folder / "HEAD").is_file() and (folder / "objects").is_dir():
            advice = f"to keep a brain in it, give git+{folder.as_uri()}"
            raise Failure(f"{folder} is a bare git repository; {advice}")
        if folder.parent.name == "brains" and is_brain_id(folder.name):
            return cls(root=folder.parent.parent)
        return cls(root=state_home(), folder=folder)

    @classmethod
    def choose(
        cls, urls: tuple[str, ...], token_file: Path | None, bucket: str | None, region: str | None
    ) -> "Place":
        if bucket is not None:
            if not urls:
                raise Failure("a k2v:// brain needs --url, the address of Garage's K2V API")
            if token_file:
                raise Failure("Garage takes no --token-file; set the AWS_* variables")
            return cls(urls, bucket=bucket, region=region)
        if len(urls) > 1:
            raise Failure("only a k2v:// brain takes several --url; give one")
        url = urls[0] if urls else os.environ.get("JB_ENDPOINT")
        secret = os.environ.get("JB_TOKEN", "").strip()
        if not urls and not url:
            if token_file or secret:
                raise Failure("a token was given but no server; add --url or set JB_ENDPOINT")
            return cls(root=jb_home())
        token = Token(file=token_file, value=secret) if token_file or secret else None
        return cls((str(parse_url(url or "")).rstrip("/"),), token)

    def identity(self, brain: str) -> str:
        """Names a brain for its state. A Garage cluster is the same through any of its nodes."""
        if self.repository:
            return self.repository.identity
        if self.bucket is not None:
            return f"k2v://{self.bucket}/{brain}"
        return str(self.folder or f"{self.root or self.urls[0]}/brains/{brain}")

    def arguments(self) -> list[str]:
        """The options of a command that name this place, without the secrets of the environment."""
        words = [word for url in self.urls for word in ("--url", url)]
        if self.token and self.token.file:
            words += ["--token-file", str(self.token.file)]
        return words + (["--region", self.region] if self.region else [])

    def folder_of(self, brain: str) -> Path | None:
        """None unless the brain is on this machine."""
        return self.folder or (self.root / "brains" / brain if self.root else None)

    def holding(self, brain: str) -> "Place":
        """This place, or the brain's own folder if only an MCP server has a brain of that name."""
        root = self.root
        if root and home.is_mcp_brain(root, brain) and not (root / "brains" / brain).is_dir():
            return Place.of_folder(root / brain)
        return self

    async def brains(self) -> list[str]:
        """What can be mounted here. An MCP brain whose name is taken is given by its folder."""
        names = await self.catalog().brains()
        if root := None if self.folder else self.root:
            for name in home.mcp_brains(root):
                if name not in names:
                    names.append(name)
                elif not (root / name).samefile(root / "brains" / name):
                    names.append(str(root / name))
        return sorted(names)

    @contextlib.asynccontextmanager
    async def explaining(self, brain: str = "") -> AsyncIterator[None]:
        """Name the likely cause if the block does not find the server's routes, or `brain`."""
        try:
            yield
        except (BrainMissing, NotFound) as error:
            with trio.move_on_after(5), contextlib.suppress(StoreError, OSError):
                if not self.repository and (cause := await self._why_missing(brain)):
                    raise Failure(cause) from error
            raise

    async def _why_missing(self, brain: str) -> str:
        try:
            names = await self.brains()
        except NotFound:
            url = self.urls[0]
            if api := re.search(r"(?<!/)/v1(/brains(/.*)?)?$", url):
                return f"brainfs adds /v1/brains to the server's URL; give {url[: api.start()]}"
            if url.count("/") > 2:
                return f"no brain server answers at {url}; check the path in that URL"
            return ""
        by_folded = {name.casefold(): name for name in names}
        near = difflib.get_close_matches(brain.casefold(), by_folded, n=1, cutoff=0.75)
        if not near or brain in names:
            return ""
        return (
            f"there is no brain {brain!r}; did you mean {by_folded[near[0]]!r}? "
            "If not, add --create to make it"
        )

    def catalog(self, client_id: str = "") -> Catalog:
        if self.bucket is not None:
            from brainfs.stores.k2v import Credentials, K2vCatalog  # Its signer is slow to load.

            return K2vCatalog(self.urls, self.bucket, Credentials.from_environment(self.region))
        if self.root:
            return _OneFolder(self.root, self.folder) if self.folder else LocalCatalog(self.root)
        return BrainCatalog(self.urls[0], self.token, client_id=client_id)

    def open(self, brain: str, state: Path, client_id: str = "") -> Store:
        """`state` is a folder in which the store may keep files of its own."""
        if self.repository:
            return self.repository.open(state)
        return self.catalog(client_id).open(brain)

    def check_mountpoint(self, brain: str, mountpoint: str, state: Path, noun: str) -> None:
        """A daemon must not meet its own mount, or its own files, in a local brain."""
        given = self.repository.folder if self.repository else self.folder_of(brain)
        if given is None:
            return
        folder = given.resolve()
        if Path(mountpoint).is_relative_to(folder):
            raise Failure(f"the {noun} is inside the brain; pick another")
        if folder.is_relative_to(mountpoint):
            raise Failure(f"the brain {given} is inside the {noun}; pick another {noun}")
        if self.folder and state.resolve().is_relative_to(folder):
            raise Failure(f"the state folder {state} is inside the brain; pick another --state-dir")

    def index_warnings(self, brain: str) -> list[str]:
        folder = self.folder_of(brain)
        return home.stale_index_warning(folder) if folder else []

    def warnings(self) -> list[str]:
        if self.token is None:
            return []
        url = parse_url(self.urls[0])
        warnings = token_warnings(self.token)
        if url.scheme == "http" and not is_loopback(url.host):
            warnings.append(f"the token travels unencrypted to {url.host}; use an https:// URL")
        return warnings
