"""The proxy that the environment names for a server. The variables are read as curl reads them."""

import ipaddress
import os

import httpx

from brainfs.stores.errors import Invalid

_DEFAULT_PORTS = {"http": 1080, "https": 443, "socks5": 1080, "socks5h": 1080}


def _variable(name: str) -> str:
    """The name in lower case decides, even if it is empty."""
    return os.environ.get(name, os.environ.get(name.upper(), "")).strip()


def proxy_setting(url: httpx.URL) -> str | None:
    """The value of the variable that applies to `url`, unless `no_proxy` exempts it."""
    entries = _variable("no_proxy").lower().replace(",", " ").split()
    if any(_covers(entry, url.host.rstrip(".")) for entry in entries):
        return None
    return _variable(f"{url.scheme}_proxy") or _variable("all_proxy") or None


def _covers(entry: str, host: str) -> bool:
    """An entry is `*`, an address, a network, or a domain with all below it."""
    if entry == "*":
        return True
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return f".{host}".endswith("." + entry.strip("."))
    try:
        return address in ipaddress.ip_network(entry.strip("[]"), strict=False)
    except ValueError:
        return False


class Proxy:
    """A checked proxy setting. Neither its `name` nor an error holds its password."""

    def __init__(self, setting: str, server: httpx.URL) -> None:
        self.advice = f"check {server.scheme}_proxy and all_proxy, or add the server to no_proxy"
        scheme, _, rest = setting.partition("://") if "://" in setting else ("http", "", setting)
        try:
            # Under an unknown scheme, httpx leaves a port of 80 or 443 as it was given.
            url = httpx.URL(f"proxy://{rest}")
            port = _DEFAULT_PORTS[scheme.lower()] if url.port is None else url.port
            if scheme.lower() not in _DEFAULT_PORTS or not url.host or not 0 < port < 65536:
                raise ValueError
        except (httpx.InvalidURL, KeyError, ValueError):
            raise Invalid(
                "the proxy must look like HOST:PORT, after http://, https://, socks5:// or "
                f"socks5h:// if need be; {self.advice}"
            ) from None
        self.url = httpx.URL(scheme=scheme.lower(), host=url.host, port=port)
        self.auth = (url.username, url.password) if url.userinfo else None
        self.name = f"the proxy {self.url}"
