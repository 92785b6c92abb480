"""Options and output that several commands share."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from brainfs.daemon.failure import Failure
from brainfs.stores.errors import printable

if TYPE_CHECKING:
    from brainfs.daemon.places import Place

F = TypeVar("F", bound=Callable[..., Any])
# A colon before the first slash, a scheme without its colon or its slashes, or a login and `.git`.
_MISTYPED = re.compile(
    r"[^/]*:.*/|(git\+)?(https?|ssh|file|k2v)(;?//|:.*@)|[^/]+@.*\.git/?(#|$)", re.DOTALL
)

K2V = "k2v://"
# Not a `click.Path`, which would look at the folder and so wait for a hung mount.
MOUNTPOINT: dict[str, Any] = {
    "shell_complete": click.Path(file_okay=False).shell_complete,
}


def absolute(_context: object, _option: object, value: str | Path | None) -> Path | None:
    return None if value is None else Path(value).expanduser().absolute()


def file_option(flag: str, text: str) -> Callable[[F], F]:
    # An unreadable file is a failure with its own message, and not wrong usage.
    kind = click.Path(readable=False)
    return click.option(flag, type=kind, metavar="FILE", callback=absolute, help=text)


def region_option(command: F) -> F:
    return click.option("--region", help="Garage's. Default: $AWS_REGION, else garage.")(command)


def place_options(command: F) -> F:
    """`urls`, `token_file` and `region`."""
    for option in (
        region_option,
        file_option("--token-file", "A file with the bearer token. Default: $JB_TOKEN."),
        click.option(
            "--url",
            "urls",
            multiple=True,
            metavar="URL",
            help="The server. Default: $JB_ENDPOINT, else local brains. Garage takes several.",
        ),
    ):
        command = option(command)
    return command


def branch_option(command: F) -> F:
    text = "Of a brain in git. Default: the remote's."
    return click.option("--branch", metavar="NAME", help=text)(command)


def on_branch(name: str, branch: str | None) -> str:
    """The BRAIN argument that says what `name` and `--branch` say together."""
    from brainfs.daemon.repository import Repository

    if branch is None:
        return name
    if (repository := Repository.named(name)) is None:
        raise click.UsageError("--branch is only for a brain in git, such as git+URL")
    if repository.branch:
        raise click.UsageError("give the branch either after # or with --branch")
    return f"{name}#{branch}"


def split_k2v(text: str, *, needs_brain: bool) -> tuple[str, str]:
    """The bucket and the brain of `k2v://BUCKET/BRAIN`."""
    bucket, _, brain = text.removeprefix(K2V).removesuffix("/").partition("/")
    if not text.startswith(K2V) or not bucket or (needs_brain and not brain):
        form = f"{K2V}BUCKET/BRAIN" if needs_brain else f"{K2V}BUCKET"
        raise click.UsageError(f"{text!r} does not have the form {form}")
    return bucket, brain


def is_folder(name: str) -> bool:
    """Whether a BRAIN argument is the path of a folder."""
    if "://" in name and not name.startswith((K2V, "/", ".")):
        raise Failure(
            "a brain is not a URL; give the brain's name, and the server with --url, "
            "or put git+ before the URL of a git repository"
        )
    if not name.startswith((K2V, "/", ".", "~")) and _MISTYPED.match(name):
        raise Failure(  # The name is not repeated, as it may hold a password.
            "the brain looks like a mistyped URL; write it as git+https://HOST/PATH, "
            f"git@HOST:PATH or {K2V}BUCKET/BRAIN, or put ./ before the name of a folder"
        )
    return name in (".", "..") or ("/" in name and not name.startswith(K2V))


def helper_source(name: str, has_server: bool) -> str:
    """mount(8) turns a brain's name into a path if the current folder has a file of that name."""
    folder, base = os.path.split(name)
    if not name.startswith("/"):
        return name
    return base if has_server or folder == os.getcwd() else name


def locate(
    name: str, urls: tuple[str, ...], token_file: Path | None, region: str | None
) -> tuple["Place", str]:
    """Where the brain called `name` is, and its id there."""
    from brainfs.daemon.places import Place
    from brainfs.daemon.repository import Repository

    if repository := Repository.named(name):
        if urls or token_file:
            raise Failure("a brain in git takes no --url and no token; git has its own credentials")
        return Place(repository=repository), "git"
    if is_folder(name):
        if urls or token_file:
            raise Failure(
                f"{name!r} is not a brain id: with a slash it names a folder on this machine, "
                "which takes no --url and no token"
            )
        folder = Path(os.path.realpath(os.path.expanduser(name)))
        return Place.of_folder(folder), folder.name
    bucket, brain = split_k2v(name, needs_brain=True) if name.startswith(K2V) else (None, name)
    return Place.choose(urls, token_file, bucket, region).holding(brain), brain


def answer_options(command: F) -> F:
    """`answer`, which is what to do about too many deletions, or a server that has gone back."""
    for value, words in (("undo", "copy them back"), ("confirm", "accept that")):
        text = f"If one side has lost most files, or the server its newer versions, {words}."
        command = click.option(f"--{value}-deletes", "answer", flag_value=value, help=text)(command)
    return command


def say(line: str) -> None:
    click.echo(printable(line, 5000))


def warn(line: str) -> None:
    click.echo(f"brainfs: warning: {printable(line, 5000)}", err=True)


def complain(line: str) -> None:
    click.echo(f"brainfs: {printable(line, 5000)}", err=True)


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
