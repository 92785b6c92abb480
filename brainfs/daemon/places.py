"""From a command's options to a store."""

import os
from dataclasses import dataclass
from pathlib import Path

from brainfs.daemon.failure import Failure
from brainfs.stores.base import Catalog
from brainfs.stores.brain import BrainCatalog
from brainfs.stores.http import is_loopback, parse_url
from brainfs.stores.local import LocalCatalog
from brainfs.stores.token import Token


def jb_home() -> Path:
    return Path(os.environ.get("JB_HOME") or "~/.jeffs-brain").expanduser().resolve()


def token_warnings(token: Token) -> list[str]:
    if token.file and token.file.is_file() and token.file.stat().st_mode & 0o044:
        return [f"other users can read the token file {token.file}; run 'chmod 600' on it"]
    return []


@dataclass(frozen=True)
class Place:
    """Where brains are: on a server, in a Garage bucket, or under `root` on this machine."""

    urls: tuple[str, ...] = ()
    token: Token | None = None
    bucket: str | None = None
    region: str | None = None
    root: Path | None = None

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
        if self.bucket is not None:
            return f"k2v://{self.bucket}/{brain}"
        return f"{self.root or self.urls[0]}/brains/{brain}"

    def catalog(self, client_id: str = "") -> Catalog:
        if self.bucket is not None:
            from brainfs.stores.k2v import Credentials, K2vCatalog  # Its signer is slow to load.

            return K2vCatalog(self.urls, self.bucket, Credentials.from_environment(self.region))
        if self.root:
            return LocalCatalog(self.root)
        return BrainCatalog(self.urls[0], self.token, client_id=client_id)

    def warnings(self) -> list[str]:
        if self.token is None:
            return []
        url = parse_url(self.urls[0])
        warnings = token_warnings(self.token)
        if url.scheme == "http" and not is_loopback(url.host):
            warnings.append(f"the token travels unencrypted to {url.host}; use an https:// URL")
        return warnings
