"""What the sender of a request may do, and under which name."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

from brainfs.server.batch import BatchOp
from brainfs.server.problems import Refusal
from brainfs.stores.interface import Store
from brainfs.stores.paths import SIDECAR, UPLOAD_PREFIX, is_below, is_upload, is_within
from brainfs.stores.sidecar import LARGEST, read_sidecar, stated_paths


@dataclass(frozen=True)
class Grant:
    """Each check raises a `Refusal` with 403 that names the limit."""

    # The author of its changes. With None, each request may say who that is.
    author: str | None = None
    # None stands for all brains, and for all paths.
    brains: tuple[str, ...] | None = None
    writable: tuple[str, ...] | None = None
    # Its changes at and below these paths wait for review. The empty path is the whole brain.
    review: tuple[str, ...] = ()
    reviews_secrets: bool = False
    # It may approve, reject and erase history.
    is_admin: bool = False

    @property
    def is_under_review(self) -> bool:
        return bool(self.review or self.reviews_secrets)

    @property
    def _is_limited(self) -> bool:
        return self.brains is not None or self.writable is not None or self.is_under_review

    def is_reviewed(self, path: str) -> bool:
        return any(is_within(path, top) for top in self.review)

    def has_brain(self, brain: str) -> bool:
        return self.brains is None or brain in self.brains

    def may_write(self, path: str) -> bool:
        return self.writable is None or any(is_within(path, top) for top in self.writable)

    def check_brain(self, brain: str) -> None:
        if not self.has_brain(brain):
            raise Refusal(403, f"{self._token} is not for the brain {brain!r}")

    def check_writes(self) -> None:
        if self.writable == ():
            raise Refusal(403, f"{self._token} may only read")

    def check_admin(self, action: str) -> None:
        if not self.is_admin:
            raise Refusal(403, f"{self._token} may not {action}; that takes a token with --admin")

    def check_path(self, path: str) -> None:
        """The empty path stands for the whole brain."""
        self.check_writes()
        if self._is_limited and "/.git/" in f"/{path.lower()}/":
            # Git runs what its hooks and settings name, on each machine that uses them.
            detail = f"{self._token} has a limit, so it may not write below a .git: {path!r}"
            raise Refusal(403, detail, path=path)
        if self.is_under_review and not path:
            raise Refusal(403, f"{self._token} is under review, and may not change the whole brain")
        if not self.may_write(path):
            tops = ", ".join(map(repr, self.writable or ()))
            what = repr(path) if path else "the whole brain"
            detail = f"{self._token} may not change {what}: it may write only below {tops}"
            raise Refusal(403, detail, path=path)

    async def check_steps(self, store: Store, steps: Sequence[BatchOp]) -> None:
        """Every path that the steps change must be writable, and so both ends of a rename."""
        if not self._is_limited:
            return
        for step in steps:
            if step.to == SIDECAR:
                self.check_path(SIDECAR)
                raise Refusal(403, f"{self._token} may not move a file to {SIDECAR}", path=SIDECAR)
            for path in filter(None, (step.path, step.to)):
                is_shared = path == SIDECAR and step.type != "rename"
                if not (is_shared or self._is_own_upload(path)):
                    self.check_path(path)
        if shared := [step for step in steps if step.path == SIDECAR]:
            await self._check_sidecar(store, shared)

    async def _check_sidecar(self, store: Store, steps: Sequence[BatchOp]) -> None:
        """All tokens share this file, so what counts is the paths that its lines speak of."""
        old = new = await read_sidecar(store)
        for step in steps if old is not None else ():
            new = (new or b"") + step.data if step.type == "append" else step.data
        if old is None or new is None or len(new) > LARGEST:
            self.check_path(SIDECAR)
            return
        for path, is_about_a_folder in stated_paths(old, new):
            # A folder above the limit fills and empties along with what is below it.
            if not (is_about_a_folder and any(is_below(top, path) for top in self.writable or ())):
                self.check_path(path)

    def own(self, path: str) -> str:
        """Where `path` is for this sender.

        Large files are uploaded under hidden names at the root. A token that is limited to paths
        has such names of its own, so that it cannot add to what another will move into place.
        """
        if self.writable and is_upload(path) and not self._is_own_upload(path):
            return self._uploads + path.removeprefix(UPLOAD_PREFIX)
        return path

    def _is_own_upload(self, path: str) -> bool:
        return path.startswith(self._uploads) and "/" not in path

    @property
    def _uploads(self) -> str:
        return f"{UPLOAD_PREFIX}of-{hashlib.sha256(self._token.encode()).hexdigest()[:16]}-"

    @property
    def _token(self) -> str:
        return f"the token {self.author!r}" if self.author else "this token"
