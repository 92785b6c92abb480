"""Brains as plain files on this machine, in the layout that `memory serve` uses."""

from brainfs.stores.local.store import LocalCatalog, LocalStore

__all__ = ["LocalCatalog", "LocalStore"]
