"""The `brainfs` command, which is the only public interface.

A command checks its arguments, asks a daemon or a store, and prints the answer. A failure is one
line that names the cause. Each command imports what it needs, so that the light ones start fast.
"""

import gc
import json
import os
import sys

import click

from brainfs import __version__
from brainfs.cli.groups import ByTask, Commands
from brainfs.daemon.failure import Failure, explain
from brainfs.stores.errors import StoreError, printable

# httpx loads its own command line and HTTP/2 wherever their libraries are installed, which slows
# each start. It does without a module that is marked as missing.
_UNUSED = ("httpx._main", "h2")
_ARGUMENTS = "BRAINFS_ARGUMENTS"


@click.group(
    cls=ByTask,
    commands=Commands(),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="brainfs", message="%(prog)s %(version)s")
def cli() -> None:
    """Mount an AI agent's memory as a folder.

    \b
    Examples:
      brainfs mount notes ~/brain --create
      brainfs mount team ~/team --url https://brains.example --token-file ~/.brain-token
      brainfs search 'deploy friday' ~/brain
      brainfs log ~/brain --since today
      brainfs status
      brainfs unmount ~/brain
    """


def _arguments() -> list[str]:
    """If a URL has a password, start again with it in the environment, which others cannot see."""
    if hidden := os.environ.pop(_ARGUMENTS, None):
        return list(json.loads(hidden))
    if any("://" in word and "@" in word for word in sys.orig_argv):
        from brainfs.stores.git.remote import without_password

        if (shown := [*map(without_password, sys.orig_argv)]) != sys.orig_argv:
            # Python finds its libraries by the first word.
            shown[0] = sys.executable
            os.execve(sys.executable, shown, os.environ | {_ARGUMENTS: json.dumps(sys.argv[1:])})
    return sys.argv[1:]


def main() -> None:
    # Modules, and later a mount's tree, are many long-lived objects that are not worth scanning.
    gc.set_threshold(50_000, 20, 20)
    for name in _UNUSED:
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]
    arguments = _arguments()
    if arguments[:1] == ["httpfs"]:
        from brainfs.cli.mount import from_httpfs_form

        arguments = from_httpfs_form(arguments)
    try:
        cli(arguments, prog_name="brainfs")
    except (Failure, StoreError, OSError) as error:
        text = explain(error)
        # Only an application's quoted output, which is indented, takes more than one line.
        shown = "\n  ".join(printable(line, 2000) for line in text.split("\n  "))
        click.echo(f"brainfs: {shown}", err=True)
        sys.exit(1)
    finally:
        gc.freeze()  # Python would go through all of its objects before it ends.
