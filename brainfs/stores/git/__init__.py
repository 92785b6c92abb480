"""A brain that is a branch of a git repository, reached with the user's own `git`.

A batch is one commit, and its push is the conditional write. Git never merges anything here.

- `remote` reads addresses, and `command` runs git and says why it failed.
- `copy` is the bare copy, with its fetches and pushes.
- `index` lists the files and versions that the copy's commits make.
- `edits` turns a batch into changes to git's tree.
- `store` puts these together.
"""

from brainfs.stores.git.store import GitStore

__all__ = ["GitStore"]
