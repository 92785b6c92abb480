"""`brainfs search`."""

import json
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import click
import msgspec

from brainfs.cli.inside import Inside, inside
from brainfs.cli.progress import Progress
from brainfs.cli.shared import complain, count, warn
from brainfs.daemon.client import Client, ask
from brainfs.daemon.failure import Failure, explain
from brainfs.daemon.messages.search import ChooseModel, FindNotes, Match, Summary

_MODES = ("auto", "bm25", "semantic", "hybrid", "hybrid-rerank")
# What a terminal would act on, or a reader of lines would take for the end of one.
_CONTROLS = re.compile("[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028\u2029]")
# One letter after a dash, as in -i, is more likely a habit from grep than a word to leave out.
_NO_OPTION = re.compile(r"-(?![A-Za-z]$)[^-]|-[^=]* ")
_MANY_FILES = 500
_FOUND, _NOT_FOUND, _ERROR = 0, 1, 2


class _SearchCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """A word to leave out, such as -draft, is no option. Nor is anything with a space in it."""
        options = args[: args.index("--")] if "--" in args else args
        kept = [f" {word}" if _NO_OPTION.match(word) else word for word in options]
        return super().parse_args(ctx, kept + args[len(options) :])


@click.command(cls=_SearchCommand)
@click.argument(
    "words", nargs=-1, metavar="WORD... [PATH]", shell_complete=click.Path().shell_complete
)
@click.option("--tag", "tags", multiple=True, metavar="NAME", help="Only notes with this tag.")
@click.option(
    "--limit",
    type=click.IntRange(1, 1_000_000),
    default=20,
    metavar="N",
    help="How many notes to show. Default: 20.",
)
@click.option("--json", "as_json", is_flag=True, help="A line of JSON for each note.")
@click.option("--server", is_flag=True, help="Ask the server, to see what an agent would find.")
@click.option(
    "--mode",
    type=click.Choice(_MODES),
    default="auto",
    help="By words (bm25), by meaning (semantic) or by both (hybrid). The first search by meaning"
    " downloads a model, and from then on the default is hybrid.",
)
@click.option(
    "--model",
    metavar="NAME",
    help="The model from now on: a name on Hugging Face, a folder, 'default' or 'none'.",
)
def search(
    words: tuple[str, ...],
    tags: tuple[str, ...],
    limit: int,
    as_json: bool,
    server: bool,
    mode: str,
    model: str | None,
) -> None:
    """Find the best notes for a few words.

    It prints path:line:text for each note below PATH, best first. The last argument is the PATH if
    it exists or has a slash. The exit code is 0 for a match, 1 for none, and 2 for an error.

    \b
    What you can type:
      deploy friday    notes with either word, in any form; both words rank higher
      '"blue green"'   a phrase, which is never corrected
      'deplo*'         words that start like this
      -draft           leaves out notes with this word

    \b
    Examples:
      brainfs search deploy friday -draft ~/brain
      brainfs search rollback --tag ops
      vim -q <(brainfs search deploy)
      brainfs search how do we undo a release --mode hybrid
      brainfs search deploy --server --mode bm25
    """
    if model and server:
        raise click.UsageError("a server has its own model; leave out --model or --server")
    path = "."
    if len(words) > (0 if tags or model else 1) and (
        "/" in words[-1] or os.path.lexists(words[-1])
    ):
        words, path = words[:-1], words[-1]
    query = " ".join(words).strip()
    if not (is_search := bool(query or (tags and not server))) and not model:
        raise click.UsageError("the query is empty")
    try:
        place = inside(path)
        if model or (mode not in ("auto", "bm25") and not server):
            _choose_model(place, model)
        if not is_search:
            return
        code = _show(FindNotes(place.path, query, list(tags), limit, mode, server), place, as_json)
        if code == _NOT_FOUND and path != ".":
            warn(f"searched only in {path!r}; to look for that as a word, put . after it")
    except BrokenPipeError:
        raise
    except (Failure, OSError) as error:
        complain(explain(error))
        code = _ERROR
    sys.exit(code)


def _choose_model(place: Inside, name: str | None) -> None:
    """Without a `name`, the brain keeps the model that it has, or else gets the usual one."""
    if name or not ask(place.mountpoint, ChooseModel()):
        folder = "" if name == "none" else str(get_model(name or "default"))
        ask(place.mountpoint, ChooseModel(folder))


def get_model(name: str) -> Path:
    from brainfs.search.meaning.models import ModelError, prepare

    try:
        return prepare(name, complain)
    except ModelError as error:
        raise Failure(str(error)) from None


def _show(request: FindNotes, place: Inside, as_json: bool) -> int:
    """Print the matches, and return the exit code. A long wait is shown on a terminal."""
    colours = sys.stdout.isatty() and not os.environ.get("NO_COLOR")
    colours &= os.environ.get("TERM") != "dumb"
    code, is_slow, bar = _NOT_FOUND, False, Progress("indexing")

    def take(update: Match | int) -> None:
        nonlocal code, is_slow
        if isinstance(update, Match):
            bar.close()
            update.path = place.shown(update.path)
            line = json.dumps(msgspec.to_builtins(update)) if as_json else _line(update, colours)
            click.echo(line.encode(errors="surrogateescape"))
            code = _FOUND
        elif is_slow := is_slow or update > _MANY_FILES:
            bar.count_down(update, "file")

    with bar, Client(place.mountpoint) as client:
        summary = client.ask(request, on_update=take)
    for warning in _warnings(summary, place):
        warn(warning)
    return _ERROR if code == _NOT_FOUND and (summary.unread or summary.unlisted) else code


def _line(hit: Match, colours: bool) -> str:
    """With grep's colours."""

    def shown(text: str, colour: str = "") -> str:
        text = _CONTROLS.sub(lambda control: ascii(control[0])[1:-1], text)
        return f"\x1b[{colour}m{text}\x1b[m" if colours and colour else text

    text, pieces, done = hit.text, [], 0
    for start, end in hit.matches:
        pieces += [shown(text[done:start]), shown(text[start:end], "1;31")]
        done = end
    pieces.append(shown(text[done:]))
    return f"{shown(hit.path, '35')}:{shown(str(hit.line), '32')}:{''.join(pieces)}"


def _warnings(summary: Summary, place: Inside) -> Iterator[str]:
    if not summary.has_words and summary.excludes:
        yield "the query only excludes notes; add a word to look for"
    elif not summary.has_words:
        yield "the query has no word to look for; grep -rF finds signs"
    for typed, meant in summary.corrections.items():
        instead = f"did you mean '{meant}'?" if summary.is_guess else f"searched for '{meant}'"
        yield f"no note has '{typed}'; {instead}"
    if left := summary.unembedded:
        yield f"{count(left, 'file')} not yet embedded can be found only by words"
    if problem := summary.model_problem:
        yield f"search by meaning is held up: {problem}"
    gaps = [f"{count(summary.unread, 'file')} could not be read"] if summary.unread else []
    gaps += ["some folders could not be listed"] if summary.unlisted else []
    if gaps:
        cause = f" ({summary.problem})" if summary.problem else ""
        yield f"the search is incomplete: {' and '.join(gaps)}{cause}"
    if large := summary.too_large:
        more = f" and {len(large) - 1} more" if len(large) > 1 else ""
        yield f"files over 8 MiB are not searched: {place.shown(large[0])}{more}"
    for path in summary.gone:
        yield f"the server's index still has {place.shown(path)}, which is gone"
    if summary.unsent:
        yield f"the server has not received {count(summary.unsent, 'change')} from this mount"
