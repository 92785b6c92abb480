"""A brain on a server that speaks the Jeffs Brain HTTP protocol.

Servers differ, and some lose data on requests that the protocol allows. This package sends only
what is safe on all of them, unless a server announces extensions or passes a trial.

`store` is the face. Below it, `api` has a method for each route, `listing` makes listings complete,
and `commit` and `routes` make changes safe. `extended` uses the extensions. Without those, `guard`
makes up for conditional writes: mounts take a `turn`, and `asides` looks at what they replaced.
"""

from brainfs.stores.brain.store import BrainCatalog, BrainStore

__all__ = ["BrainCatalog", "BrainStore"]
