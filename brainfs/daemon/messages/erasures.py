"""The requests that erase one text, and that tell what has been erased."""

from msgspec import Struct

from brainfs.daemon.messages import Request
from brainfs.stores.past import Erasure
from brainfs.text.fingerprint import Fingerprint


class ForgotText(Struct):
    """`remains` says where the text is still, or may be, and why."""

    erasure: Erasure
    remains: list[str]
    notes: list[str]


class ForgetText(Request[None, ForgotText]):
    """Replaces a text in the whole brain. Not even the daemon is told the text itself."""

    text: Fingerprint


class ListErasures(Request[None, list[Erasure]]):
    """Asks for the record of each `forget`, oldest first."""
