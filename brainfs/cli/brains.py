"""The commands that work on brains without a mount."""

import contextlib
import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from brainfs.cli.shared import (
    absolute,
    count,
    file_option,
    place_options,
    region_option,
    say,
    split_k2v,
    warn,
)
from brainfs.daemon.failure import Failure

if TYPE_CHECKING:
    from brainfs.server.recording import Retention


@click.command("list")
@click.argument("bucket", required=False, metavar="[k2v://BUCKET]")
@place_options
def list_brains(
    bucket: str | None, urls: tuple[str, ...], token_file: Path | None, region: str | None
) -> None:
    """List the brains on a server, in a bucket or on this machine.

    \b
    Examples:
      brainfs list
      brainfs list --url https://brains.example --token-file ~/.brain-token
      brainfs list k2v://brains --url http://node1:3904
    """
    import trio

    from brainfs.daemon.places import Place

    name = None if bucket is None else split_k2v(bucket, needs_brain=False)[0]
    place = Place.choose(urls, token_file, name, region)
    for warning in place.warnings():
        warn(warning)

    async def names() -> list[str]:
        async with place.explaining():
            return await place.brains()

    for brain in trio.run(names):
        say(brain)


@click.command()
@click.option("--addr", metavar="HOST:PORT", help="Default: $JB_ADDR, else 127.0.0.1:8080.")
@click.option(
    "--root",
    type=click.Path(file_okay=False),
    metavar="DIR",
    callback=absolute,
    help="Serve DIR/brains. Default: $JB_HOME.",
)
@click.option("--store", metavar="k2v://BUCKET", help="Serve a Garage bucket.")
@click.option("--url", "urls", multiple=True, metavar="URL", help="A Garage node, for --store.")
@region_option
@file_option(
    "--token-file", "A file with the token that clients must send. Default: $JB_AUTH_TOKEN."
)
@file_option("--read-token-file", "A file with a second token, which may only read.")
@file_option("--tokens", "A file of named tokens, which 'brainfs token' keeps.")
@click.option(
    "--allow-other", is_flag=True, help="Without a token, let in every user of this machine."
)
@file_option("--cert", "Speak TLS with this certificate chain, in PEM.")
@file_option("--key", "The certificate's key, unless --cert holds it.")
@click.option(
    "--access-log",
    type=click.Path(dir_okay=False, readable=False, allow_dash=True, path_type=Path),
    metavar="FILE",
    help="Append a line for each request. A dash means standard output.",
)
@click.option(
    "--max-connections",
    type=click.IntRange(4),
    metavar="N",
    help="How many to serve at once. Default: 2000.",
)
@click.option("--history", metavar="DAYS", help="How long changes are kept. Default: 30.")
@click.option("--history-size", metavar="SIZE", help="For each brain. Default: 512M.")
@click.option(
    "--model",
    metavar="NAME",
    help="Search by meaning too, with this model: 'default', a name on Hugging Face or a folder.",
)
@click.option("--no-extensions", is_flag=True, help="Speak protocol 1.0 alone.")
def serve(
    addr: str | None,
    root: Path | None,
    store: str | None,
    urls: tuple[str, ...],
    region: str | None,
    token_file: Path | None,
    read_token_file: Path | None,
    tokens: Path | None,
    allow_other: bool,
    cert: Path | None,
    key: Path | None,
    access_log: Path | None,
    max_connections: int | None,
    history: str | None,
    history_size: str | None,
    model: str | None,
    no_extensions: bool,
) -> None:
    """Offer brains to other machines and to agents, over the brain protocol.

    \b
    Examples:
      brainfs serve
      brainfs serve --addr 0.0.0.0:8080 --token-file ~/.brain-token --cert c.pem --key k.pem
      brainfs serve --tokens ~/.config/brainfs/tokens.json
      brainfs serve --store k2v://brains --url http://node1:3904
    """
    if (store and root) or (urls and not store):
        raise click.UsageError("give either --root DIR, or --store k2v://BUCKET with --url")
    if key and not cert:
        raise click.UsageError("--key needs --cert")
    if store and (history or history_size):
        raise click.UsageError("only brains on a disk have a history on the server")
    address = addr or os.environ.get("JB_ADDR") or "127.0.0.1:8080"
    host, colon, port = address.rpartition(":")
    if not (colon and port.isascii() and port.isdigit() and int(port) < 65536):
        raise click.UsageError(f"the address {address!r} does not have the form HOST:PORT")
    host = host.strip("[]") or "0.0.0.0"

    import trio

    from brainfs.cli.search import get_model
    from brainfs.daemon.places import Place, jb_home, token_warnings
    from brainfs.daemon.run import failures
    from brainfs.search.stored import ServedMeaning
    from brainfs.server.access import AccessFile, AccessLog
    from brainfs.server.limits import Limits
    from brainfs.server.run import run_server
    from brainfs.server.settings import Certificate, ServerSettings
    from brainfs.server.tokens import TokensFile
    from brainfs.stores.http import is_loopback
    from brainfs.stores.token import Token
    from brainfs.system.sockets import knows_tcp_peers

    secret = os.environ.get("JB_AUTH_TOKEN", "").strip()
    token = Token(file=token_file, value=secret) if token_file or secret else None
    read_token = Token(file=read_token_file) if read_token_file else None
    if read_token and (token is None or token.value == read_token.value):
        raise Failure("--read-token-file needs another token for writing; give --token-file")
    if not is_loopback(host):
        if token is None and tokens is None:
            advice = "add --token-file or --tokens, or use 127.0.0.1"
            raise Failure(f"serving on {host} needs a token; {advice}")
        if not cert:
            warn("the token travels unencrypted beyond this machine; add --cert, or a TLS proxy")
    is_private = not (token or tokens or allow_other)
    if is_private and not knows_tcp_peers():
        raise Failure("this system does not say who connects; add --token-file, or --allow-other")
    for given in filter(None, (token, read_token)):
        for warning in token_warnings(given):
            warn(warning)
    limits = Limits.for_this_process(max_connections)
    if limits.connections < (max_connections or 0):
        warn(f"the limit on open files allows only {limits.connections} connections")
    if store:
        place = Place.choose(urls, None, split_k2v(store, needs_brain=False)[0], region)
    else:
        place = Place(root=root or jb_home())

    retention = _retention(place.root, history, history_size) if place.root else None

    def ready(url: str) -> None:
        from brainfs.daemon.background import notify_systemd

        if place.root and (reason := _why_no_brains(place.root)):
            warn(f"found no brains: {reason}")
        say(f"serving {store or place.root} at {url}")
        notify_systemd("READY=1")

    with failures():
        certificate = Certificate(cert, key) if cert else None
        access = AccessFile(access_log) if access_log else AccessLog()
        named = TokensFile(tokens) if tokens else None
        where = f"{store} {sorted(urls)}" if store else os.path.realpath(place.root or "")
        meaning = ServedMeaning(where, get_model(model) if model and model != "none" else None)
        settings = ServerSettings(
            read_token,
            named,
            certificate,
            access,
            not no_extensions,
            limits,
            retention,
            meaning,
            is_private,
        )
        trio.run(run_server, place.catalog(), host, int(port), token, ready, settings)


def _retention(root: Path, history: str | None, size: str | None) -> "Retention | None":
    """The two options are those of a mount, and have its defaults."""
    from brainfs.cli import options
    from brainfs.engine.data.settings import Settings
    from brainfs.server.recording import Retention
    from brainfs.stores.past import SERVED_HISTORY

    given = {"history": history, "history_size": size}
    kept = Settings(
        **options.parse([f"{n}={v}" for n, v in given.items() if v is not None]).settings
    )
    if kept.history and kept.history_size:
        return Retention(root / SERVED_HISTORY, kept.history, kept.history_size)
    return None


def _why_no_brains(root: Path) -> str:
    """Nothing if there are some."""
    brains = root / "brains"
    if not root.is_dir():
        return f"{root} does not exist; it is made with the first brain"
    if brains.is_dir() and any(path.is_dir() for path in brains.iterdir()):
        return ""
    for home in (root.parent, root.parent.parent):
        if root.is_relative_to(home / "brains"):
            return f"they are looked for in {brains}; you may mean --root {home}"
    return f"each is a folder in {brains}, which {'has none' if brains.exists() else 'is missing'}"


@click.command()
@click.argument("target", metavar="k2v://BUCKET[/BRAIN]")
@click.option("--url", "urls", multiple=True, metavar="URL", help="A Garage node.")
@region_option
@click.option(
    "--grace",
    type=click.FloatRange(0),
    default=86_400,
    metavar="SECONDS",
    help="How long content must have been unused. Default: a day.",
)
@click.option("--dry-run", is_flag=True, help="Say what would happen, and change nothing.")
def gc(target: str, urls: tuple[str, ...], region: str | None, grace: float, dry_run: bool) -> None:
    """Remove content that no file in a Garage brain uses any more.

    A run marks unused content, and removes what was marked at least the grace period ago.

    \b
    Example:
      brainfs gc k2v://brains/team --url http://node1:3904 --dry-run
    """
    import trio

    from brainfs.daemon.places import Place
    from brainfs.stores.errors import BrainMissing
    from brainfs.stores.k2v import K2vCatalog

    bucket, brain = split_k2v(target, needs_brain=False)
    catalog = Place.choose(urls, None, bucket, region).catalog()
    assert isinstance(catalog, K2vCatalog)

    async def collect() -> None:
        for name in [brain] if brain else await catalog.brains():
            result = await catalog.open(name).collect_garbage(grace, dry_run=dry_run)
            with contextlib.suppress(BrainMissing):
                more = await catalog.annex(name).collect_garbage(grace, dry_run=dry_run)
                result.chunks += more.chunks
                result.size += more.size
                result.waiting += more.waiting
            say(
                f"{name}: {'would remove' if dry_run else 'removed'} "
                f"{count(result.chunks, 'chunk')} ({result.size} bytes); "
                f"{count(result.waiting, 'unused chunk')} within the grace period"
            )

    trio.run(collect)
