"""The requests that find notes."""

from msgspec import Struct, field

from brainfs.daemon.messages import PathRequest, Request


class Match(Struct):
    """A note with its best line. The fields are the keys of `brainfs search --json`."""

    path: str
    line: int
    text: str
    matches: list[tuple[int, int]]
    title: str | None
    score: float


class Summary(Struct):
    """What the user should know about a search, beside its matches."""

    has_words: bool
    excludes: bool = False
    corrections: dict[str, str] = field(default_factory=dict)
    # The corrections are only suggested, and were not searched for.
    is_guess: bool = False
    unembedded: int = 0
    model_problem: str | None = None
    # How many files could not be read, whether a folder could not be listed, and why.
    unread: int = 0
    unlisted: bool = False
    problem: str = ""
    too_large: list[str] = field(default_factory=list)
    # Of the server's search: the matches that exist no more, and how many changes it lacks.
    gone: list[str] = field(default_factory=list)
    unsent: int = 0


class FindNotes(PathRequest[Match | int, Summary]):
    """Searches below `path`. An update is a match, or the number of files still to be indexed."""

    query: str
    tags: list[str]
    limit: int
    mode: str
    on_server: bool = False


class ChooseModel(Request[None, bool]):
    """Replies whether the brain now has a model for search by meaning."""

    # A prepared model, or nothing to stop searching by meaning. None only asks.
    folder: str | None = None


class Obstacles(Struct):
    """The paths that keep an agent from finding the right notes."""

    unindexed: list[str]
    conflicts: list[str]


class Survey(Request[None, Obstacles]):
    """Looks through the whole brain, for `brainfs doctor`."""
