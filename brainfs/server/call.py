"""What a route of one brain is given."""

from collections.abc import Callable
from dataclasses import dataclass

import trio

from brainfs.search.stored import Indexes
from brainfs.server.erasures import ErasureLog
from brainfs.server.events import Hub
from brainfs.server.grants import Grant
from brainfs.server.limits import Allowance, Limits
from brainfs.server.messages import Request
from brainfs.server.positions import Positions
from brainfs.server.recording import Recording
from brainfs.server.review.desk import Desk
from brainfs.stores.interface import Committer, Store


@dataclass
class ServedBrain:
    """What the requests to one brain share. Writers take turns at `writing`."""

    name: str
    store: Store
    hub: Hub
    writing: trio.Lock
    # When the store last confirmed that the brain exists.
    checked_at: float
    # None if its changes are not kept.
    recording: Recording | None
    # None unless it is on the server's disk.
    positions: Positions | None
    # Where changes go, so that they are recorded or held for review.
    committer: Committer
    desk: Desk
    erasures: ErasureLog
    # A token under review finds its own proposals, so it has a search index of its own.
    index_name: str


@dataclass
class Shared:
    """What all requests draw on."""

    limits: Limits
    memory: Allowance
    streams: Allowance
    uploads: Allowance
    # Listings and bulk reads need memory before their size is known, so they take turns.
    bulk: trio.CapacityLimiter
    indexes: Indexes


@dataclass
class Call:
    """One request to one brain, from a sender who may read that brain."""

    request: Request
    brain: ServedBrain
    # The extensions that the client has asked for and the server offers.
    uses: frozenset[str]
    shared: Shared
    grant: Grant
    # Whether the request's token would still get the same grant.
    is_still_allowed: Callable[[], bool]

    @property
    def store(self) -> Store:
        return self.brain.store

    @property
    def path(self) -> str:
        return self.grant.own(self.request.query.get("path", ""))
