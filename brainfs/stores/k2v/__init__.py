"""Brains on a Garage cluster, through its K2V API.

K2V has no transactions and no compare-and-swap, but it keeps every concurrent write. So a file is
an entry that names immutable blobs, and whoever meets several entries for a path resolves them,
with the same result on every machine. No write is lost, but a batch is not atomic.

`store` is the face, `commit` writes, `tree` reads and `siblings` resolves.
`docs/internals/formats.md` describes what is stored.
"""

from brainfs.stores.k2v.client import Credentials
from brainfs.stores.k2v.store import K2vCatalog, K2vStore

__all__ = ["Credentials", "K2vCatalog", "K2vStore"]
