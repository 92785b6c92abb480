"""How much the server takes on at once. `docs/reference/serve.md` states the figures."""

import contextlib
import resource
from dataclasses import dataclass

from brainfs.server.problems import Refusal
from brainfs.stores.base import MIB

# Past the limit, this many connections are still taken, to answer `/healthz` or 429.
SPARE_CONNECTIONS = 64
# For the brains' folders, databases and watches, spooled files and the store's own connections.
_OTHER_DESCRIPTORS = 256
# A body or a reply up to this size is not counted, so large ones cannot keep small ones out.
SMALL = 32 * 1024


@dataclass(frozen=True)
class Limits:
    """The bounds on what clients can make the server hold, or wait for."""

    connections: int = 2000
    streams: int = 1500
    bytes_in_flight: int = 48 * MIB
    uploads: int = 4
    head_bytes: int = 64 * 1024
    head_seconds: float = 10.0
    idle_seconds: float = 60.0
    # A body starts with this much time, and earns more, up to as much again, by moving.
    body_seconds: float = 15.0
    slowest_body: int = 4 * 1024
    send_seconds: float = 60.0
    stop_seconds: float = 10.0
    path_depth: int = 100
    folders_in_batch: int = 4096

    @classmethod
    def for_this_process(cls, connections: int | None = None) -> "Limits":
        """Raises the limit on descriptors as far as is useful, and keeps within it."""
        wanted = (connections or cls.connections) + SPARE_CONNECTIONS + _OTHER_DESCRIPTORS
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if soft < wanted:
            with contextlib.suppress(OSError, ValueError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, hard), hard))
                soft = min(wanted, hard)
        room = max(min(soft, wanted) - SPARE_CONNECTIONS - _OTHER_DESCRIPTORS, min(4, wanted))
        return cls(connections=room, streams=max(room * 3 // 4, 1))


class Allowance:
    """A quantity that requests take a share of, or are refused."""

    def __init__(self, total: int, what: str) -> None:
        self._left = total
        self._what = what

    def take(self, amount: int, until: contextlib.ExitStack) -> None:
        if amount > self._left:
            raise too_busy(self._what)
        self._left -= amount
        until.callback(self._give_back, amount)

    def _give_back(self, amount: int) -> None:
        self._left += amount


def too_busy(what: str) -> Refusal:
    return Refusal(429, f"the server has reached its limit of {what}", {"retry-after": "1"})
