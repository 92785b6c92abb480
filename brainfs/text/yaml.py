"""YAML as a tree that knows where each value stands in the text.

It is built from PyYAML's events, without recursion and without following aliases, so no input can
exhaust the stack or the memory. Every scalar stays the string that was written.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

_DEEPEST = 100
# Aliases may make a text stand for this many values more than it has characters.
_MOST_ALIASED = 100_000


class TooComplex(ValueError):
    """It is nested too deeply, or its aliases multiply."""


@dataclass(slots=True)
class Node:
    """A value, which stands from `start` to `end`. A mapping's children are keys and values."""

    kind: Literal["scalar", "alias", "list", "mapping"]
    start: int
    end: int
    text: str = ""
    is_flow: bool = False
    children: list["Node"] = field(default_factory=list)

    def pairs(self) -> list[tuple["Node", "Node"]]:
        return list(zip(self.children[::2], self.children[1::2], strict=True))

    def meaning(self) -> object:
        """It is hashable, and equal for two spellings of one value."""
        return self.text or (self.kind, *(child.meaning() for child in self.children))

    def repeated_key(self) -> str | None:
        keys: set[object] = set()
        for key, _ in self.pairs() if self.kind == "mapping" else ():
            if key.meaning() in keys and key.text != "<<":
                return key.text
            keys.add(key.meaning())
        found = (child.repeated_key() for child in self.children if child.children)
        return next((key for key in found if key is not None), None)


def parse(text: str) -> Node:
    """A list of the documents. Raises `ValueError` with the cause."""
    import yaml  # Most commands have no use for it.

    path = [Node("list", 0, len(text))]
    # For each open collection, its anchor and the values before it. For each anchor, its values.
    opened: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    values = 0
    event: Any
    try:
        for event in yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)):
            start, end = event.start_mark.index, event.end_mark.index
            if isinstance(event, yaml.CollectionEndEvent):
                node, (anchor, before) = path.pop(), opened.pop()
                node.end = end if node.is_flow else node.children[-1].end
                sizes[anchor] = values - before
            elif isinstance(event, yaml.CollectionStartEvent):
                kind: Any = "list" if isinstance(event, yaml.SequenceStartEvent) else "mapping"
                path[-1].children.append(Node(kind, start, end, is_flow=bool(event.flow_style)))
                path.append(path[-1].children[-1])
                opened.append((event.anchor, values))
                sizes[event.anchor], values = 1, values + 1
            elif isinstance(event, yaml.ScalarEvent):
                path[-1].children.append(Node("scalar", start, end, event.value))
                sizes[event.anchor], values = 1, values + 1
            elif isinstance(event, yaml.AliasEvent):
                if event.anchor not in sizes:
                    raise ValueError(f"the alias {event.anchor!r} has no anchor")
                path[-1].children.append(Node("alias", start, end, f"*{event.anchor}"))
                values += sizes[event.anchor]
            if len(path) > _DEEPEST or values > 2 * len(text) + _MOST_ALIASED:
                raise TooComplex("it is nested too deeply, or its aliases multiply")
    except yaml.YAMLError as error:
        problem = getattr(error, "problem", None) or str(error)
        # libyaml reads ahead, and so can meet its own limit first.
        raise (TooComplex if "nesting depth" in problem else ValueError)(problem) from None
    return path[0]
