"""Brains as plain files on this machine, in the layout that `memory serve` uses.

Other programs write to the same files and take no lock. Even so, each version has an exact name
(`versions`), a batch lands whole or not at all (`transaction`, `undo`), and their changes are
announced (`watcher`). No symlink leads out of the brain (`folder`). `store` is the face.
"""

from brainfs.stores.local.store import LocalCatalog, LocalStore

__all__ = ["LocalCatalog", "LocalStore"]
