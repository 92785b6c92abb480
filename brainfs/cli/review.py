"""`brainfs review`, `brainfs approve` and `brainfs reject`."""

import sys
from collections.abc import Iterator, Sequence

import click

from brainfs.cli import proposals
from brainfs.cli.editor import edited
from brainfs.cli.history import AUTHOR, PATH
from brainfs.cli.inside import Inside, check_can_follow, inside
from brainfs.cli.patch import show
from brainfs.cli.shared import complain, count, say, warn
from brainfs.daemon.client import Client, ask
from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.review import GONE, Answer, Decide, ListProposals, Proposal, Verb
from brainfs.daemon.messages.status import GetStatus
from brainfs.stores.base import MIB
from brainfs.stores.proposals import Decision
from brainfs.text.patch import PatchLine

# An edited text goes to the daemon, and on to the server, in one request.
_LARGEST_EDIT = MIB
_DONE = {"approve": "approved", "reject": "rejected"}
# `y` and `n` mean what they do for `git add -p`.
_KEYS = {"y": "approve", "yes": "approve", "n": "skip", "no": "skip"} | {
    key: word for word in ("approve", "reject", "edit", "skip", "quit") for key in (word, word[0])
}
_HELP = """\
a - approve it
r - reject it
e - edit it, and approve the result
s - skip it, so that it keeps waiting
q - quit, and leave this one and the rest waiting"""


def _pages(place: Inside, request: ListProposals) -> Iterator[list[Proposal]]:
    with Client(place.mountpoint) as client:
        for update in client.stream(request):
            if isinstance(update, str):
                warn(update)
            else:
                yield update


def _ids(place: Inside, by: str | None) -> list[str]:
    return [one.about.id for page in _pages(place, ListProposals(place.path, by)) for one in page]


def _read(place: Inside, id: str) -> Proposal | None:
    pages = list(_pages(place, ListProposals("", ids=[id], with_sides=True)))
    return next((one for page in pages for one in page), None)


def _decide(place: Inside, verb: Verb, decisions: Sequence[Decision]) -> list[str]:
    """Says what was done, and returns why the others were not."""
    problems = []

    def tell(answers: list[Answer]) -> None:
        for one in answers:
            what = f"{one.id}  {proposals.summary(place, one.about)}" if one.about else one.id
            if one.problem:
                problems.append(f"{what}: {one.problem}")
            else:
                say(f"{_DONE[verb]} {what}")

    with Client(place.mountpoint) as client:
        client.ask(Decide(verb, list(decisions)), on_update=tell)
    return problems


def _decide_one(place: Inside, verb: Verb, decision: Decision) -> None:
    if problems := _decide(place, verb, [decision]):
        raise Failure(problems[0])


def _approve_edited(place: Inside, proposal: Proposal | None, id: str) -> None:
    if proposal is None or proposal.sides is None:
        raise Failure(f"{id}: {GONE}")
    if (text := proposal.sides.new) is None:
        raise Failure(f"{id}: it deletes a file, so there is nothing to edit")
    too_large = Failure(f"{id}: it is too large for --edit; approve it, and then edit the note")
    if len(text) > _LARGEST_EDIT:
        raise too_large
    with edited(proposal.about.path, text) as result:
        if text and not result:
            raise Failure(f"{id}: the text was left empty, so nothing was approved")
        if len(result) > _LARGEST_EDIT:
            raise too_large
        _decide_one(place, "approve", Decision(id, None if result == text else result))


def _warn_if_halted(place: Inside) -> None:
    """A folder stops before it deletes most of its files, even if that was approved."""
    if halted := ask(place.mountpoint, GetStatus(), wait=10).halted:
        warn(halted)


def _choice(position: str) -> str:
    while True:
        click.echo(f"({position}) Approve, reject, edit, skip or quit [a,r,e,s,q,?]? ", nl=False)
        if not (line := sys.stdin.buffer.readline()):
            click.echo()
            return "quit"
        if choice := _KEYS.get(line.decode(errors="replace").strip().lower()):
            return choice
        click.echo(_HELP)


def _go_through(place: Inside, by: str | None) -> None:
    """Each decision is about the content that was shown, and is carried out at once."""
    _decide(place, "approve", [])  # It fails before the first question if this mount may not.
    if not (ids := _ids(place, by)):
        say("no proposals are waiting")
    for number, id in enumerate(ids, 1):
        if (proposal := _read(place, id)) is None:
            warn(f"{id}: {GONE}")
            continue
        show(proposals.as_text(place, proposal, with_patch=True), paged=False)
        while (choice := _choice(f"{number}/{len(ids)}")) not in ("skip", "quit"):
            try:
                if choice == "edit":
                    _approve_edited(place, proposal, id)
                else:
                    _decide_one(place, "approve" if choice == "approve" else "reject", Decision(id))
                break
            except Failure as failure:
                complain(str(failure))
        if choice == "quit":
            break
        click.echo()
    _warn_if_halted(place)


@click.command()
@click.argument("path", default=".", **PATH)
@click.option("--by", help="Only those of this author.", **AUTHOR)
@click.option("-p", "--patch", "with_patch", is_flag=True, help="Show each as a patch.")
@click.option("-i", "--interactive", is_flag=True, help="Ask what to do with each.")
@click.option("--follow", is_flag=True, help="Go on with each new one, until interrupted.")
@click.option("--rejected", is_flag=True, help="Those that were lately rejected instead.")
@click.option("--json", "as_json", is_flag=True, help="One object on each line.")
def review(
    path: str,
    by: str | None,
    with_patch: bool,
    interactive: bool,
    follow: bool,
    rejected: bool,
    as_json: bool,
) -> None:
    """List the proposals that wait for approval, oldest first.

    A proposal is a change by a token that is under review. Nobody else sees it yet.

    \b
    Examples:
      brainfs review -p
      brainfs review -i --by scout
      brainfs review ~/brain --follow --json | jq --unbuffered -r .path
    """
    if interactive and (follow or rejected or as_json):
        raise click.UsageError("-i does not go with --follow, --rejected or --json")
    if follow:
        check_can_follow(path)
    place = inside(path, "changes" if interactive else "reads")
    if interactive:
        _go_through(place, by)
        return
    shown = 0

    def lines(page: list[Proposal]) -> Iterator[PatchLine]:
        nonlocal shown
        for one in page:
            shown += 1
            if as_json:
                yield proposals.as_json(place, one)
            else:
                yield from proposals.as_text(place, one, with_patch=with_patch)

    request = ListProposals(place.path, by, None, rejected, with_patch or as_json, follow)
    if follow:
        for page in _pages(place, request):
            show(lines(page), paged=False)
    else:
        show((line for page in _pages(place, request) for line in lines(page)), paged=not as_json)
    if not (shown or as_json):
        where = f" in {place.absolute(place.path)}" if place.path else ""
        say(f"no proposals {'were rejected' if rejected else 'are waiting'}{where}")


def _settle(verb: Verb, given: Sequence[str], by: str | None, *, edit: bool = False) -> None:
    if bool(given) == (by is not None):
        raise click.UsageError("give either ids or --by")
    place = inside(".", "changes")
    if not (ids := list(dict.fromkeys(given)) or _ids(place, by)):
        raise Failure(f"no proposal of {by!r} is waiting in {place.absolute(place.path)}")
    if edit:
        _decide(place, verb, [])  # It fails before the editor opens if this mount may not.
        problems = []
        for id in ids:
            try:
                _approve_edited(place, _read(place, id), id)
            except Failure as failure:
                problems.append(str(failure))
    else:
        problems = _decide(place, verb, [Decision(id) for id in ids])
    _warn_if_halted(place)
    if len(ids) == len(problems) == 1:
        raise Failure(problems[0])
    for problem in problems:
        complain(problem)
    if problems:
        raise Failure(f"{len(problems)} of {count(len(ids), 'proposal')} not {_DONE[verb]}")


@click.command()
@click.argument("ids", nargs=-1, metavar="[ID]...")
@click.option("--by", help="All of this author's, in the current folder and below.", **AUTHOR)
@click.option("--edit", is_flag=True, help="Open each in $EDITOR first, and approve the result.")
def approve(ids: tuple[str, ...], by: str | None, edit: bool) -> None:
    """Merge proposals into the brain that the current folder is in.

    One that cannot be merged keeps waiting, and the exit code is 1.

    \b
    Examples:
      brainfs approve 3f9c2a71d04b --edit
      brainfs approve --by scout
    """
    _settle("approve", ids, by, edit=edit)


@click.command()
@click.argument("ids", nargs=-1, metavar="[ID]...")
@click.option("--by", help="All of this author's, in the current folder and below.", **AUTHOR)
def reject(ids: tuple[str, ...], by: str | None) -> None:
    """Turn proposals down, so that their author sees the brain's text again.

    \b
    Examples:
      brainfs reject 3f9c2a71d04b
      brainfs reject --by scout
    """
    _settle("reject", ids, by)
