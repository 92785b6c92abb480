"""The commands that work on brains without a mount."""

import os
from pathlib import Path

import click

from brainfs.cli.shared import (
    absolute,
    count,
    place_options,
    region_option,
    say,
    split_k2v,
    token_option,
    warn,
)
from brainfs.daemon.failure import Failure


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
    for brain in trio.run(place.catalog().brains):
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
@token_option("A file with the token that clients must send. Default: $JB_AUTH_TOKEN.")
def serve(
    addr: str | None,
    root: Path | None,
    store: str | None,
    urls: tuple[str, ...],
    region: str | None,
    token_file: Path | None,
) -> None:
    """Offer brains to other machines and to agents, over the brain protocol.

    \b
    Examples:
      brainfs serve
      brainfs serve --addr 0.0.0.0:8080 --token-file ~/.brain-token
      brainfs serve --store k2v://brains --url http://node1:3904
    """
    if (store and root) or (urls and not store):
        raise click.UsageError("give either --root DIR, or --store k2v://BUCKET with --url")
    address = addr or os.environ.get("JB_ADDR") or "127.0.0.1:8080"
    host, colon, port = address.rpartition(":")
    if not (colon and port.isascii() and port.isdigit() and int(port) < 65536):
        raise click.UsageError(f"the address {address!r} does not have the form HOST:PORT")
    host = host.strip("[]") or "0.0.0.0"

    from brainfs.daemon.places import Place, jb_home, token_warnings
    from brainfs.daemon.run import failures
    from brainfs.server.run import run_server
    from brainfs.stores.http import is_loopback
    from brainfs.stores.token import Token

    secret = os.environ.get("JB_AUTH_TOKEN", "").strip()
    token = Token(file=token_file, value=secret) if token_file or secret else None
    if not is_loopback(host):
        if token is None:
            raise Failure(f"serving on {host} needs a token; add --token-file, or use 127.0.0.1")
        warn("the token travels unencrypted beyond this machine; put a TLS proxy in front")
    for warning in token_warnings(token) if token else ():
        warn(warning)
    if store:
        place = Place.choose(urls, None, split_k2v(store, needs_brain=False)[0], region)
    else:
        place = Place(root=root or jb_home())

    def ready(url: str) -> None:
        from brainfs.daemon.background import notify_systemd

        say(f"serving {store or place.root} at {url}")
        notify_systemd("READY=1")

    with failures():
        run_server(place.catalog(), host, int(port), token, ready)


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
    from brainfs.stores.k2v import K2vCatalog

    bucket, brain = split_k2v(target, needs_brain=False)
    catalog = Place.choose(urls, None, bucket, region).catalog()
    assert isinstance(catalog, K2vCatalog)

    async def collect() -> None:
        for name in [brain] if brain else await catalog.brains():
            result = await catalog.open(name).collect_garbage(grace, dry_run=dry_run)
            say(
                f"{name}: {'would remove' if dry_run else 'removed'} "
                f"{count(result.chunks, 'chunk')} ({result.size} bytes); "
                f"{count(result.waiting, 'unused chunk')} within the grace period"
            )

    trio.run(collect)
