"""What a store can fail with. A message names the cause in one line and holds no secret."""


class StoreError(Exception):
    """Any failure of a store."""


class NotFound(StoreError):
    """The path does not exist. Never raised for a network fault."""


class BrainMissing(StoreError):
    """The brain itself does not exist."""


class Conflict(StoreError):
    """The store changed under the request. Look again, then decide afresh."""


class ExtensionsGone(Conflict):
    """The commit relies on traits that the store has just lost. This attempt applied nothing."""

    def __init__(self, location: str) -> None:
        super().__init__(f"the server at {location} no longer has conditional writes")


class Unauthorized(StoreError):
    """The credentials were not accepted, whatever the path."""


class Closed(Unauthorized):
    """The store answers and can be read, but takes no write from us for now, whatever the path."""


class Refused(StoreError):
    """The store will not take this request, however often it is repeated."""


class Invalid(Refused):
    """A malformed path, id, address or request."""


class NameTooLong(Invalid):
    """A name or a path is over the limit."""


class Forbidden(Refused):
    """The credentials do not allow this request."""


class TooLarge(Refused):
    """The request is over a size limit and cannot be split."""


class ReadOnly(Refused):
    """The store takes no writes."""


class ServerFault(StoreError):
    """The store failed while working on this request. It may fail on it for ever."""


class Garbled(StoreError):
    """The reply is not what the protocol allows, so the request's outcome is unknown."""


class Unavailable(StoreError):
    """No answer. Unless `sent` is false, the request may have been applied, or still may be."""

    def __init__(self, message: str, *, sent: bool = True) -> None:
        super().__init__(message)
        self.sent = sent


class TimedOut(Unavailable):
    """The request took too long, for us or for a gateway. A smaller one may get through."""


class Busy(Unavailable):
    """The store asked for a pause of `retry_after` seconds."""

    def __init__(self, message: str, retry_after: float, *, sent: bool = False) -> None:
        super().__init__(message, sent=sent)
        self.retry_after = retry_after


def printable(text: str, limit: int = 300) -> str:
    """Make text from a user or a server safe for one line of a log or a terminal."""
    if not (shown := text[:limit]).isprintable():
        shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in shown)
    return shown + ("…" if len(text) > limit else "")


class Damaged(Refused):
    """The content in the state folder fails its checksum."""

    def __init__(self) -> None:
        super().__init__("its content in the state folder is damaged")


# The store as a whole is out of reach.
AWAY = (Unavailable, ServerFault, Unauthorized)
