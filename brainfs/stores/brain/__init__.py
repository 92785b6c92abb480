"""The store behind the Jeffs Brain HTTP protocol."""

from brainfs.stores.brain.store import BrainCatalog, BrainStore

__all__ = ["BrainCatalog", "BrainStore"]
