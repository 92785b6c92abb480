"""`brainfs fetch`, and the replica's line in `brainfs status`."""

import click

from brainfs.cli.inside import inside
from brainfs.cli.progress import Progress
from brainfs.cli.shared import count, say
from brainfs.daemon.client import Client
from brainfs.daemon.messages.status import Fetch, Held, ReplicaStatus


def _amount(size: float) -> str:
    for unit in ("bytes", "kB", "MB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} GB"


def _share(held: Held) -> str:
    files = f"{held.files_here} of {count(held.files, 'file')}"
    return f"{files}, {_amount(held.bytes_here)} of {_amount(held.bytes)}"


def describe_replica(held: ReplicaStatus, *, wiped: bool) -> str:
    if held.ready_offline:
        verdict = "files were deleted; see the warning" if wiped else "ready to go offline"
        return f"{count(held.files, 'file')}, {_amount(held.bytes)}: {verdict}"
    reason = "see 'brainfs fetch'" if held.fits else "the brain is larger than cache_size"
    so_far = "" if held.listed else " listed so far"
    return f"{_share(held)}{so_far}: not ready to go offline; {reason}"


@click.command()
@click.argument("path", default=".", shell_complete=click.Path().shell_complete)
def fetch(path: str) -> None:
    """Wait until everything below PATH is on this machine.

    PATH is a file or a folder in a mount, and by default the current folder.

    \b
    Example:
      brainfs fetch ~/brain && echo ready to go offline
    """
    place, bar = inside(path), Progress("fetching")

    def draw(held: Held) -> None:
        # Each file takes about as long as 4 kB do, beside its own bytes.
        done, total = held.bytes_here + 4096 * held.files_here, held.bytes + 4096 * held.files
        bar.show(done, total, _share(held))

    with bar, Client(place.mountpoint) as client:
        held = client.ask(Fetch(place.path), on_update=draw)
    say(f"on this machine: {count(held.files, 'file')}, {_amount(held.bytes)}")
