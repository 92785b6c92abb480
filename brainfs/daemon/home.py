"""Where the ecosystem's programs keep brains and search indexes on this machine."""

import os
from pathlib import Path

from brainfs.stores.paths import is_brain_id

_MCP_INDEX = "search.sqlite"
# The folders in which `memory serve` keeps its brains and their indexes.
_SERVERS_OWN = ("brains", "indices")


def is_mcp_brain(root: Path, name: str) -> bool:
    """The TypeScript and Python MCP servers keep a brain directly in `root`, with these files."""
    if name in _SERVERS_OWN or not is_brain_id(name):
        return False
    return any(os.path.isfile(root / name / mark) for mark in (_MCP_INDEX, "config.json"))


def mcp_brains(root: Path) -> list[str]:
    return sorted(n for n in os.listdir(root) if is_mcp_brain(root, n)) if root.is_dir() else []


def stale_index_warning(folder: Path) -> list[str]:
    """A line if a server has indexed the brain in `folder`, since it misses changes on the disk."""
    outside = [folder.parent.parent / "indices" / folder.name] * (folder.parent.name == "brains")
    for index in (folder / _MCP_INDEX, folder / ".search.db", *outside):
        if os.path.isfile(index) or (os.path.isdir(index) and any(index.glob("*"))):
            if folder.parent.name == "brains" and index.name != _MCP_INDEX:
                remedy = "mount the brain through its server with --url"
            else:
                remedy = "link the folder into $JB_HOME/brains"
                remedy += " and have the agent search through 'brainfs serve'"
            return [f"the agent's search index {index} will not see edits made here; {remedy}"]
    return []
