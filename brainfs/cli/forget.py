"""The command that erases a path's past, or one text."""

import getpass
import os
import sys

import click

from brainfs.cli.history import PATH
from brainfs.cli.inside import Inside, inside
from brainfs.cli.shared import count, say, warn
from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.erasures import ForgetText, ListErasures
from brainfs.daemon.messages.history import Forget
from brainfs.stores.past import Erasure
from brainfs.text import when
from brainfs.text.fingerprint import LONGEST, Fingerprint, fingerprint
from brainfs.text.naming import named


@click.command()
@click.argument("path", required=False, **PATH)
@click.option("--text", is_flag=True, help="Replace the text on standard input, everywhere.")
@click.option("--list", "lists", is_flag=True, help="Show who has erased what, and when.")
def forget(path: str | None, text: bool, lists: bool) -> None:
    """Erase a secret, or the past of PATH, for good.

    With --text, a marker replaces one exact text in all notes, their history and the proposals.
    Every version stays. PATH then only says which brain is meant.

    Without it, the earlier versions of PATH go. What the file holds now stays, so edit or delete
    it first.

    brainfs serve passes each erasure on to the other machines. Whatever remains is listed, and
    the exit code is then 1.

    \b
    Examples:
      brainfs forget --text <leaked-key.txt
      rm keys.md && brainfs forget keys.md
    """
    if text and lists:
        raise click.UsageError("--text and --list cannot be used together")
    if path == "":
        raise click.UsageError("the path is empty")
    if text:
        wanted = _read_text()
        _forget_text(inside(path or ".", "erases"), wanted)
    elif lists:
        _list(inside(path or "."))
    elif path is None:
        raise click.UsageError("give a PATH, or --text")
    else:
        _forget_path(inside(path, "changes"))


def _read_text() -> Fingerprint:
    """The line end that `echo` or an editor adds is no part of it."""
    if sys.stdin is None:
        raise click.UsageError("--text reads standard input, which is closed")
    if sys.stdin.isatty():
        try:
            given = os.fsencode(getpass.getpass("Text to forget (one line, not shown): "))
        except EOFError:
            given = b""
    else:
        given = sys.stdin.buffer.read(LONGEST + 3).removesuffix(b"\n").removesuffix(b"\r")
    try:
        return fingerprint(given)
    except ValueError as error:
        raise click.UsageError(f"{error}; nothing was erased") from None


def _forget_text(place: Inside, text: Fingerprint) -> None:
    with place.daemon() as client:
        reply = client.ask(ForgetText(text))
    say(f"forgot {_described(place, reply.erasure)}")
    _conclude(reply.notes, reply.remains, "the text may remain, as listed above")


def _forget_path(place: Inside) -> None:
    with place.daemon() as client:
        reply = client.ask(Forget(place.path))
    say(f"forgot {count(reply.versions, 'version')} of {place.shown(place.path)}")
    for other in reply.shared_with:
        warn(f"{place.shown(other)} has or had the same content, and keeps it")
    failure = "some of its past remains, as listed above; see to that, and forget it again"
    _conclude(reply.notes, reply.remains, failure)


def _conclude(notes: list[str], remains: list[str], failure: str) -> None:
    for line in (*notes, *remains):
        warn(line)
    if remains:
        raise Failure(failure)


def _list(place: Inside) -> None:
    with place.daemon() as client:
        erasures = client.ask(ListErasures())
    for erasure in erasures:
        author = erasure.author or "the owner"
        say(f"{when.local(erasure.time)}  {author}  forgot {_described(place, erasure)}")


def _described(place: Inside, erasure: Erasure) -> str:
    versions = count(erasure.versions, "version")
    if erasure.text is None:
        return f"{versions} of {place.shown(erasure.path or '')}"
    text = f"a text of {erasure.text.length} bytes"
    found = []
    if erasure.places:
        # A place outside the part of the brain that is shown here starts with a slash.
        names = named(erasure.places, 10, lambda p: p if p.startswith("/") else place.shown(p))
        found.append(names + f" ({versions})" * bool(erasure.versions))
    if erasure.proposals:
        found.append(count(erasure.proposals, "proposal"))
    return f"{text} in {' and '.join(found)}" if found else f"{text}, which was found nowhere"
