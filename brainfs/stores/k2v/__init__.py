"""Brains on a Garage cluster, through its K2V API. `docs/reference/k2v.md` describes the layout."""

from brainfs.stores.k2v.client import Credentials
from brainfs.stores.k2v.store import K2vCatalog, K2vStore

__all__ = ["Credentials", "K2vCatalog", "K2vStore"]
