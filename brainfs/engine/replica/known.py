"""What is known of the store without asking it."""

from pathlib import Path

from brainfs.engine.data.blobs import BlobPool
from brainfs.engine.data.settings import Settings
from brainfs.engine.replica.cache import Cache
from brainfs.engine.replica.follower import Followers
from brainfs.engine.replica.freshness import Freshness
from brainfs.engine.replica.snapshot import Snapshot
from brainfs.engine.replica.traffic import Traffic
from brainfs.engine.replica.tree import Tree


class Known:
    """The replica's data, and who hears when it changes. It starts as the last run left it.

    `tree` has the names, `cache` the contents, and `freshness` says how long to believe them.
    """

    def __init__(self, folder: Path, pool: BlobPool, settings: Settings, *, local: bool) -> None:
        self.settings = settings
        self.pool = pool
        self.tree = Tree()
        self.freshness = Freshness(self.tree, settings.cache_ttl)
        self.cache = Cache(self.tree, settings.cache_size, local=local)
        self.snapshot = Snapshot(folder, pool, self.tree, self.cache)
        self.traffic = Traffic()
        self.followers = Followers()
