"""`brainfs token`, which keeps the file that `serve --tokens` follows."""

from pathlib import Path

import click

from brainfs.cli.shared import absolute, say

_tokens_option = click.option(
    "--tokens",
    "file",
    required=True,
    type=click.Path(readable=False, dir_okay=False),
    metavar="FILE",
    callback=absolute,
    help="The file of tokens.",
)


@click.group()
def token() -> None:
    """Give each agent and person a token with a name and limits.

    \b
    Examples:
      brainfs token add ann --tokens tokens.json > ann.token
      brainfs token add scout --tokens tokens.json --brain team --write memory/global
      brainfs serve --tokens tokens.json
    """


@token.command()
@click.argument("name")
@_tokens_option
@click.option("--brain", "brains", multiple=True, metavar="ID", help="Only for this brain.")
@click.option("--read-only", is_flag=True, help="It may change nothing.")
@click.option("--write", multiple=True, metavar="PATH", help="It may write only here and below.")
@click.option(
    "--review",
    multiple=True,
    metavar="PATH",
    help="Its changes here and below wait for approval. A dot is all.",
)
@click.option("--review-secrets", is_flag=True, help="So do those that seem to add a credential.")
@click.option("--admin", is_flag=True, help="It may approve, reject and erase history.")
def add(
    name: str,
    file: Path,
    brains: tuple[str, ...],
    read_only: bool,
    write: tuple[str, ...],
    review: tuple[str, ...],
    review_secrets: bool,
    admin: bool,
) -> None:
    """Make a token, and print it. It cannot be shown again.

    NAME becomes the author of its changes. --brain, --write and --review can be repeated.
    """
    from brainfs.server.tokens import add_token

    if read_only and write:
        raise click.UsageError("give either --read-only or --write")
    paths, held = (
        [path.removeprefix("./").strip("/") or "." for path in given] for given in (write, review)
    )
    if "." in paths:
        raise click.UsageError("--write takes a path in the brain; leave it out to allow them all")
    limits = brains or None, paths if paths or read_only else None, held
    click.echo(add_token(file, name, *limits, review_secrets=review_secrets, admin=admin))


@token.command("list")
@_tokens_option
def list_tokens(file: Path) -> None:
    """Show each token's name and limits."""
    from brainfs.server.tokens import read_tokens

    tokens = read_tokens(file)
    width = max((len(one.name) for one in tokens), default=0)
    for one in tokens:
        rights = "read-only" if one.write == () else "writes everywhere"
        rights = f"writes {', '.join(one.write)}" if one.write else rights
        brains = "all brains" if one.brains is None else f"brains: {', '.join(one.brains)}"
        held = [*("everything" if path == "." else path for path in one.review)]
        held += ["credentials"] * one.review_secrets
        role = "; admin" if one.admin else f"; under review: {', '.join(held)}" if held else ""
        say(f"{one.name:<{width}}  {rights}; {brains}{role}")


@token.command()
@click.argument("name")
@_tokens_option
def remove(name: str, file: Path) -> None:
    """Withdraw a token. A running server refuses it from its next request on."""
    from brainfs.server.tokens import remove_token

    remove_token(file, name)
    say(f"removed the token {name}")
