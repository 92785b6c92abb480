"""Stands in for Garage's K2V API where there is no `garage`. It checks signatures and keeps
concurrent values as Garage does. The same tests run on both.
"""

import base64
import hashlib
import hmac
import itertools
import json
import re
import threading
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from urllib.parse import quote, unquote

from tests.support.garage import BUCKET
from tests.support.web import Response, WebServer, as_json

_KEYS = {"GKwriter": "writer-secret", "GKreader": "reader-secret"}
_AUTHORIZATION = re.compile(
    r"AWS4-HMAC-SHA256 Credential=([^/]+)/(\S+), ?SignedHeaders=(\S+), ?Signature=(\w+)"
)
_TOKEN = "x-garage-causality-token"


class Failure(Exception):
    pass


class K2vStandIn(WebServer):
    def __init__(self):
        super().__init__()
        self.env, self.reader_env = (
            {"AWS_ACCESS_KEY_ID": key, "AWS_SECRET_ACCESS_KEY": secret}
            for key, secret in _KEYS.items()
        )
        # For each partition and key: (time, value) pairs, with None for a tombstone.
        self._data = defaultdict(dict)
        self._clock = itertools.count(1)
        self._changed = threading.Condition()

    def answer(self, request):
        bucket, _, pk = (unquote(part) for part in request.path[1:].partition("/"))
        try:
            key = self._authenticate(request)
            if bucket != BUCKET:
                raise Failure(404, "NoSuchBucket", f"Bucket not found: {bucket}")
            if key == "GKreader" and request.method != "GET" and "search" not in request.query:
                raise Failure(403, "AccessDenied", "Operation is not allowed for this key.")
            with self._changed:
                return self._route(request, pk)
        except Failure as failure:
            status, code, message = failure.args
            return as_json({"code": code, "message": message, "region": "garage"}, status)

    def _authenticate(self, request):
        match = _AUTHORIZATION.fullmatch(request.headers.get("authorization", ""))
        if not match:
            raise Failure(403, "AccessDenied", "Garage does not support anonymous access yet")
        key, scope, signed, signature = match.groups()
        signed_at = datetime.strptime(request.headers["x-amz-date"], "%Y%m%dT%H%M%S%z")
        if datetime.now(UTC) - signed_at > timedelta(hours=24):
            raise Failure(400, "InvalidRequest", "Bad request: Date is too old")
        if scope.split("/")[1:3] != ["garage", "k2v"]:
            raise Failure(400, "AuthorizationHeaderMalformed", "unexpected scope")
        if not {"host", *(h for h in request.headers if h.startswith("x-amz-"))} <= {
            *signed.split(";")
        }:
            raise Failure(400, "InvalidRequest", "a header should be signed")
        digest = request.headers["x-amz-content-sha256"]
        if digest != hashlib.sha256(request.body).hexdigest():
            raise Failure(400, "InvalidDigest", "the content hash is wrong")
        if key not in _KEYS:
            raise Failure(403, "AccessDenied", f"No such key: {key}")
        pairs = (f"{quote(k, safe='')}={quote(v, safe='')}" for k, v in request.query.items())
        headers = "".join(f"{name}:{request.headers[name]}\n" for name in signed.split(";"))
        parts = (
            request.method,
            quote(request.path),
            "&".join(sorted(pairs)),
            headers,
            signed,
            digest,
        )
        canonical = hashlib.sha256("\n".join(parts).encode()).hexdigest()
        text = f"AWS4-HMAC-SHA256\n{request.headers['x-amz-date']}\n{scope}\n{canonical}"
        secret = f"AWS4{_KEYS[key]}".encode()
        for part in (*scope.split("/"), text):
            secret = hmac.digest(secret, part.encode(), "sha256")
        if secret.hex() != signature:
            raise Failure(403, "AccessDenied", "Invalid signature")
        return key

    def _route(self, request, pk):
        query = request.query
        if "sort_key" in query:
            return self._single(request, pk, query["sort_key"])
        if request.method == "GET":
            return self._index(query)
        body = json.loads(request.body)
        if "poll_range" in query:
            return self._poll_range(pk, body)
        if "search" in query:
            return as_json([self._search(search) for search in body])
        if "delete" in query:
            return as_json([self._delete(search) for search in body])
        for put in body:
            self._write(put["pk"], put["sk"], put.get("ct"), put.get("v"))
        return Response(204)

    def _write(self, pk, sk, token, value):
        if len(sk.encode()) > 479:
            raise Failure(503, "ServiceUnavailable", "the key is too long")
        kept = [pair for pair in self._data[pk].get(sk, []) if pair[0] > int(token or 0)]
        self._data[pk][sk] = [*kept, (next(self._clock), value)]
        self._changed.notify_all()

    def _item(self, pk, sk):
        pairs = self._data[pk][sk]
        return {"sk": sk, "ct": str(pairs[-1][0]), "v": list(dict.fromkeys(v for _, v in pairs))}

    def _single(self, request, pk, sk):
        if request.method != "GET":
            value = base64.b64encode(request.body).decode() if request.method == "PUT" else None
            self._write(pk, sk, request.headers.get(_TOKEN), value)
            return Response(204)
        if sk not in self._data[pk]:
            raise Failure(404, "NoSuchKey", "Key not found")
        if token := request.query.get("causality_token"):
            timeout = max(int(request.query.get("timeout", 300)), 1)
            if not self._changed.wait_for(lambda: self._item(pk, sk)["ct"] != token, timeout):
                return Response(304)
        item = self._item(pk, sk)
        return as_json(item["v"], **{_TOKEN: item["ct"]})

    def _search(self, search):
        pk, prefix, start = search["partitionKey"], search.get("prefix") or "", search.get("start")
        if start is not None and not start.startswith(prefix):
            raise Failure(400, "InvalidRequest", "start does not begin with prefix")
        if search.get("singleItem"):
            keys = [start] if start in self._data[pk] else []
        else:
            keys = sorted(k for k in self._data[pk] if k.startswith(prefix) and k >= (start or ""))
        items = [self._item(pk, key) for key in keys]
        items = [item for item in items if search.get("tombstones") or item["v"] != [None]]
        limit = search.get("limit") or len(items)
        return {"items": items[:limit], "nextStart": items[limit]["sk"] if items[limit:] else None}

    def _delete(self, search):
        items = self._search(search)["items"]
        for item in items:
            self._write(search["partitionKey"], item["sk"], item["ct"], None)
        return {"deletedItems": len(items)}

    def _poll_range(self, pk, body):
        marker = body.get("seenMarker")

        def news():
            return [sk for sk, pairs in self._data[pk].items() if pairs[-1][0] > int(marker or 0)]

        if marker and not self._changed.wait_for(news, max(body.get("timeout", 300), 1)):
            return Response(304)
        items = [self._item(pk, sk) for sk in sorted(news())]
        return as_json({"items": items, "seenMarker": str(next(self._clock))})

    def _index(self, query):
        partitions = []
        for pk in sorted(pk for pk in self._data if pk.startswith(query.get("prefix", ""))):
            items = self._search({"partitionKey": pk})["items"]
            size = sum(len(base64.b64decode(v)) for item in items for v in item["v"] if v)
            partitions += [{"pk": pk, "entries": len(items), "bytes": size}] if items else []
        return as_json({"partitionKeys": partitions, "nextStart": None})
