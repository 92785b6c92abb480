"""Garage's K2V API: signing, errors, and failing over between nodes.

Every request may be repeated: a value that is written twice collapses into one.
"""

import contextlib
import hashlib
import os
import sys
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar
from urllib.parse import quote, urlencode

import msgspec
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials as AwsCredentials
from cachetools import LRUCache, TTLCache
from httpx import Headers

from brainfs.stores import errors
from brainfs.stores.base import MIB
from brainfs.stores.errors import Garbled, Invalid, NotFound, StoreError, Unavailable, printable
from brainfs.stores.http import TIMEOUT, Http, decode_json, http_date, retry_after, this_clock

T = TypeVar("T")

_TOKEN = "x-garage-causality-token"
# A first poll brings a whole partition at once.
_REPLY_LIMIT = 128 * MIB
_PAGE = 5_000
# With another node to turn to, a silent one is left sooner.
_FAILOVER_TIMEOUT = 4.0
# A gateway's limit may be raised, so what was learnt of it lasts this long.
_LIMIT_LASTS = 600.0
# Smaller ones would count as small appends, which are rewritten as one.
_SMALLEST_CHUNK = 128 * 1024
_CLOCK_SLACK = 3600.0
_ENABLE_K2V = "give the address of [k2v_api] in garage.toml, and add that section if it is missing"


@dataclass(frozen=True)
class Credentials:
    """The key that requests are signed with. Its secret stays out of `repr`."""

    key_id: str
    secret: str = field(repr=False)
    region: str = "garage"

    @classmethod
    def from_environment(cls, region: str | None = None) -> "Credentials":
        key_id, secret, first, second = (
            os.environ.get(f"AWS_{name}", "").strip()
            for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "REGION", "DEFAULT_REGION")
        )
        if not key_id or not secret:
            raise Invalid("Garage needs a key; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
        region = region or first or second or "garage"
        if not ((key_id + region).isascii() and (key_id + region).isprintable()):
            raise Invalid("AWS_ACCESS_KEY_ID and the region must be plain ASCII")
        return cls(key_id, secret, region)


class Item(msgspec.Struct, gc=False):
    """A key's concurrent values, with None for a tombstone, and the token that covers them."""

    sk: str
    ct: str
    v: list[bytes | None]

    @property
    def values(self) -> list[bytes]:
        return [value for value in self.v if value is not None]


class Insert(msgspec.Struct):
    """A write, or with no value a delete. It replaces the values that `ct` covers."""

    pk: str
    sk: str
    ct: str | None
    v: bytes | None


class RangeQuery(msgspec.Struct, rename="camel", omit_defaults=True):
    """The items of one partition that a batch request reads or deletes."""

    partition_key: str
    prefix: str | None = None
    start: str | None = None
    limit: int | None = None
    single_item: bool = False
    tombstones: bool = False


class Partition(msgspec.Struct):
    """A partition's size, as Garage's index has it."""

    pk: str
    entries: int
    bytes: int


class _ItemPage(msgspec.Struct, rename="camel"):
    items: list[Item]
    next_start: str | None = None


class _PartitionPage(msgspec.Struct, rename="camel"):
    partition_keys: list[Partition]
    next_start: str | None = None


class Poll(msgspec.Struct, rename="camel"):
    """What has changed in a partition, and the marker to poll from next."""

    items: list[Item]
    seen_marker: str


class _Deleted(msgspec.Struct, rename="camel"):
    deleted_items: int


class _Error(msgspec.Struct):
    code: str
    message: str = ""
    region: str = ""


class _K2vAnswer(NamedTuple):
    status: int
    headers: Headers
    body: bytes


class K2vClient:
    """The K2V requests for one bucket. When a node fails or is silent, it tries the next."""

    def __init__(self, urls: Sequence[str], bucket: str, credentials: Credentials) -> None:
        if bucket in (".", ".."):
            raise Invalid(f"{bucket!r} is not a bucket's name")
        timeout = _FAILOVER_TIMEOUT if len(urls) > 1 else TIMEOUT
        self._nodes = [Http(url, timeout=timeout) for url in urls]
        self._preferred = 0
        # Half the size of the latest "batch" and "value" that a gateway has refused.
        self._limits: TTLCache[str, int] = TTLCache(2, _LIMIT_LASTS)
        # The `Date` of the latest reply.
        self._date = ""
        # How often a node has failed to answer.
        self.failovers = 0
        # Chunks of content by partition and key. They never change, and all brains share the room.
        self.chunks: LRUCache[tuple[str, str], bytes] = LRUCache(
            16 * MIB, getsizeof=lambda chunk: len(chunk) + 400
        )
        self.bucket = bucket
        self.location = ", ".join(node.base for node in self._nodes)
        self._credentials = credentials
        keys = AwsCredentials(credentials.key_id, credentials.secret)
        self._signer = SigV4Auth(keys, "k2v", credentials.region)

    async def read_item(self, pk: str, sk: str) -> Item | None:
        with contextlib.suppress(NotFound):
            _, headers, body = await self._call("GET", pk, {"sort_key": sk})
            return Item(sk, headers.get(_TOKEN, ""), decode_json(body, list[bytes | None]))
        return None

    async def insert_item(self, pk: str, sk: str, token: str | None, value: bytes) -> None:
        await self._call("PUT", pk, {"sort_key": sk}, value, token=token)

    async def read_batch(self, queries: Sequence[RangeQuery]) -> list[list[Item]]:
        return [page.items for page in await self._search(queries)]

    async def read_keys(self, pk: str, keys: Sequence[str]) -> dict[str, Item]:
        """By exact key, tombstones included."""
        queries = [RangeQuery(pk, start=key, single_item=True, tombstones=True) for key in keys]
        return {item.sk: item for items in await self.read_batch(queries) for item in items}

    async def read_page(
        self, pk: str, prefix: str, start: str, limit: int
    ) -> tuple[list[Item], str | None]:
        """Up to `limit` live items from `start` on, and the key to go on from.

        Tombstones are left on the server, so a replica that lags can show a deleted item.
        """
        (page,) = await self._search([RangeQuery(pk, prefix or None, start or None, limit)])
        return [item for item in page.items if item.values], _advance(start, page.next_start)

    async def read_range(self, pk: str, prefix: str) -> list[Item]:
        items: list[Item] = []
        start: str | None = prefix
        while start is not None:
            page, start = await self.read_page(pk, prefix, start, _PAGE)
            items += page
        return items

    async def _search(self, queries: Sequence[RangeQuery]) -> list[_ItemPage]:
        answers = await self._post_batch({"search": ""}, queries)
        pages = [page for answer in answers for page in decode_json(answer.body, list[_ItemPage])]
        if len(pages) != len(queries):
            raise Garbled("Garage did not answer each query of a batch")
        return pages

    async def insert_batch(self, puts: Sequence[Insert]) -> None:
        """Not atomic. Within one partition, items are applied in order."""
        await self._post_batch({}, puts, self._put)

    async def _put(self, put: Insert) -> _K2vAnswer:
        """A batch has a value in Base64. Here it goes as it is, so a chunk takes just 1 MiB."""
        method, value = "DELETE" if put.v is None else "PUT", put.v or b""
        try:
            return await self._call(method, put.pk, {"sort_key": put.sk}, value, token=put.ct)
        except errors.TooLarge:
            self._limits["value"] = max(len(value) // 2, _SMALLEST_CHUNK)
            raise

    @property
    def largest_value(self) -> int:
        """The size of chunk that a gateway in front of Garage is thought to take."""
        return self._limits.get("value", sys.maxsize)

    async def delete_batch(self, queries: Sequence[RangeQuery]) -> int:
        answers = await self._post_batch({"delete": ""}, queries)
        return sum(r.deleted_items for a in answers for r in decode_json(a.body, list[_Deleted]))

    async def _post_batch(
        self,
        query: Mapping[str, str],
        items: Sequence[T],
        alone: Callable[[T], Awaitable[_K2vAnswer]] | None = None,
    ) -> list[_K2vAnswer]:
        """Send `items` in order, in as many requests as a gateway's limit on bodies calls for.

        `alone` is a leaner way to send an item that is too large even as a batch of one.
        """
        if not items:
            return []
        body = msgspec.json.encode(items)
        if len(items) == 1 and not alone:
            return [await self._call("POST", None, query, body)]
        if len(body) <= self._limits.get("batch", len(body)):
            try:
                return [await self._call("POST", None, query, body)]
            except errors.TooLarge:
                self._limits["batch"] = len(body) // 2
        if alone and len(items) == 1:
            return [await alone(items[0])]
        half = len(items) // 2
        first = await self._post_batch(query, items[:half], alone)
        return first + await self._post_batch(query, items[half:], alone)

    async def poll_range(self, pk: str, marker: str | None, timeout: int) -> Poll | None:
        """What changed in a partition since `marker`, or all of it. None if nothing did."""
        body = msgspec.json.encode({"timeout": timeout, "seenMarker": marker})
        answer = await self._call("POST", pk, {"poll_range": ""}, body, wait=timeout)
        return None if answer.status == 304 else decode_json(answer.body, Poll)

    async def read_index(self, prefix: str) -> list[Partition]:
        """The counts lag behind writes."""
        partitions: list[Partition] = []
        start: str | None = prefix
        while start is not None:
            query = {"prefix": prefix, "start": start, "limit": str(_PAGE)}
            index = decode_json((await self._call("GET", None, query)).body, _PartitionPage)
            partitions += index.partition_keys
            start = _advance(start, index.next_start)
        return partitions

    def now(self) -> float:
        """The time, which must be near that of Garage's latest reply. `gc` judges ages by it."""
        now = time.time()
        if abs(now - (http_date(self._date) or now)) > _CLOCK_SLACK:
            raise Invalid(f"Garage's time is {printable(self._date)}; set {this_clock()}")
        return now

    async def _call(
        self,
        method: str,
        pk: str | None,
        query: Mapping[str, str],
        body: bytes = b"",
        *,
        token: str | None = None,
        wait: int = 0,
    ) -> _K2vAnswer:
        target = "".join("/" + quote(part, safe="") for part in (self.bucket, pk) if part)
        target += "?" + urlencode(query, quote_via=quote) if query else ""
        first, sent = self._preferred, False
        # One more try than there are nodes, as a busy cluster answers a stray 503.
        for attempt in range(len(self._nodes) + 1):
            index = (first + attempt) % len(self._nodes)
            try:
                answer = await self._send(self._nodes[index], method, target, body, token, wait)
            except errors.Busy:
                raise
            except Unavailable as error:
                failure, sent = error, sent or error.sent
                self.failovers += 1
                if self._preferred == index:
                    self._preferred = (index + 1) % len(self._nodes)
                continue
            return answer
        advice = "" if sent or ";" in str(failure) else f"; if Garage is running, {_ENABLE_K2V}"
        raise Unavailable(f"{failure}{advice}", sent=sent)

    async def _send(
        self, node: Http, method: str, target: str, body: bytes, token: str | None, wait: int
    ) -> _K2vAnswer:
        digest = hashlib.sha256(body).hexdigest()
        signed = AWSRequest(method, node.base + target, {"x-amz-content-sha256": digest})
        self._signer.add_auth(signed)
        headers = {
            **signed.headers,
            "accept": "application/json",
            **({_TOKEN: token} if token else {}),
        }
        async with node.request(
            method, target, headers=headers, body=body or None, timeout=node.timeout + wait
        ) as reply:
            answer = _K2vAnswer(reply.status, reply.headers, await reply.body(_REPLY_LIMIT))
        self._date = reply.headers.get("date", "")
        if answer.status not in (200, 204, 304) or reply.media_type.endswith(("html", "xml")):
            raise self._failure(node, answer)
        return answer

    def _failure(self, node: Http, answer: _K2vAnswer) -> StoreError:
        status = answer.status
        if status == 429:
            return errors.Busy("Garage asked for a pause", retry_after(answer.headers) or 1.0)
        if status >= 500:
            return Unavailable(f"{node.route} answered {status}: it may lack a quorum")
        if status == 413:
            return errors.TooLarge(
                f"a gateway at {node.route} refuses bodies of this size; raise its limit"
            )
        try:
            error = decode_json(answer.body, _Error)
        except Garbled:
            return Garbled(f"{node.route} is not Garage's K2V API; {_ENABLE_K2V}")
        said = printable(error.message)
        if "Date is too old" in said or error.code == "RequestTimeTooSkewed":
            # Nothing is wrong with the request, so it waits as it would for an outage.
            return Unavailable(
                f"Garage finds the request more than a day old; set {this_clock()}", sent=False
            )
        if error.code == "NoSuchKey":
            return NotFound(said)
        if error.code == "NoSuchBucket":
            return errors.BrainMissing(
                f"there is no bucket {self.bucket!r}; make it with 'garage bucket create'"
            )
        if error.code == "AuthorizationHeaderMalformed":
            return errors.Unauthorized(
                f"the region {self._credentials.region!r} is wrong; "
                f"give --region {printable(error.region) or 'as in garage.toml'}"
            )
        if status == 403 and "not allowed" in said:
            return errors.Forbidden(
                f"the key lacks this right on {self.bucket!r}; see 'garage bucket allow'"
            )
        if status == 403:
            return errors.Unauthorized(
                f"Garage does not accept the key ({said}); "
                "check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            )
        return Invalid(f"Garage answered {status}: {said}")

    async def aclose(self) -> None:
        for node in self._nodes:
            await node.aclose()


def _advance(start: str, next_start: str | None) -> str | None:
    if next_start is not None and next_start <= start:
        raise Garbled("Garage's pages do not advance")
    return next_start
