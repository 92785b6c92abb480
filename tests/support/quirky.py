"""A brain server with every known way of losing data at once, and strict limits besides.

- In a batch, a path that was deleted or renamed away stays deleted, whatever comes later.
- A batch rename onto itself deletes the file.
- A failed batch keeps its earlier operations, and a delete of a missing file fails it.
- Writing `x` destroys `x.tmp`, and leaves it behind when it fails.
- Folders stay when they are empty, cannot be deleted, and block files of their name.
- Bursts of events are dropped, events have no id and no reason, and there is no replay.
- Listings are cut at 10,000 entries, and a glob does not apply to folders.
- An mtime has steps of 10 ms, so that two writes often share one.
"""

import base64
import json
import os
import queue
import threading
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from pathlib import Path
from urllib.parse import unquote

from tests.support.servers import Server
from tests.support.web import Response, WebServer, as_json, problem

MIB = 1024 * 1024
DONE = Response(204)


class Refusal(Exception):
    pass


class QuirkyServer(WebServer):
    kind, token = "quirky", None
    brain, new_brain, scratch_files = Server.brain, Server.new_brain, Server.scratch_files

    def __init__(self, root, body_limit=MIB, batch_bytes=3 * MIB, batch_ops=200):
        super().__init__()
        self.root = Path(root)
        (self.root / "brains").mkdir(parents=True, exist_ok=True)
        self.limits = body_limit, batch_bytes, batch_ops
        self._lock = threading.RLock()
        self._subscribers = []

    def answer(self, request):
        name = unquote(request.path.removeprefix("/v1/brains").lstrip("/").partition("/")[0])
        brain = self.root / "brains" / name
        if request.method == "POST" and not name:
            brain /= json.loads(request.body)["brainId"]
            if brain.exists():
                return problem(409)
            brain.mkdir()
            return as_json({}, 201)
        if not name:
            return as_json({"items": [{"brainId": path.name} for path in brain.iterdir()]})
        if not brain.is_dir():
            return problem(404)
        try:
            with self._lock:
                return getattr(self, "_" + request.kind.replace("-", "_"))(brain, request)
        except Refusal as refusal:
            return problem(*refusal.args)
        except FileNotFoundError:
            return problem(404)
        except OSError as error:
            return problem(500, error.strerror)

    def _file(self, brain, path):
        if not {"", ".", ".."}.isdisjoint(path.split("/")) or "\\" in path or "\0" in path:
            raise Refusal(400)
        return brain / path

    def _describe(self, brain, file):
        info = file.stat()
        mtime = datetime.fromtimestamp(info.st_mtime_ns // 10**7 / 100, UTC).isoformat()
        path = str(file.relative_to(brain))
        return {"path": path, "size": info.st_size, "mtime": mtime, "is_dir": file.is_dir()}

    def _other(self, brain, request):
        return as_json({"brainId": brain.name})

    def _exists(self, brain, request):
        return Response(200 if self._file(brain, request.query["path"]).is_file() else 404)

    def _stat(self, brain, request):
        return as_json(self._describe(brain, self._file(brain, request.query["path"])))

    def _read(self, brain, request):
        file = self._file(brain, request.query["path"])
        if not file.is_file():
            return problem(404)
        return Response(200, file.read_bytes(), {"content-type": "application/octet-stream"})

    def _list(self, brain, request):
        query = request.query
        top = self._file(brain, query["dir"]) if query.get("dir") else brain
        found = []
        for folder, folders, names in os.walk(top):
            names = [name for name in names if fnmatchcase(name, query.get("glob", "*"))]
            if query.get("include_generated") != "true":
                names = [name for name in names if not name.startswith("_")]
            found += [f"{folder}/{name}" for name in names + folders]
            if query.get("recursive") != "true":
                break
        return as_json({"items": [self._describe(brain, Path(p)) for p in sorted(found)[:10_000]]})

    def _write(self, brain, path, data):
        file = self._file(brain, path)
        existed = file.exists()
        scratch = file.with_name(file.name + ".tmp")
        file.parent.mkdir(parents=True, exist_ok=True)
        scratch.write_bytes(data)
        scratch.replace(file)
        self._emit(brain, "updated" if existed else "created", path)

    def _extend(self, brain, path, data):
        file = self._file(brain, path)
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("ab") as stream:
            stream.write(data)
        self._emit(brain, "updated", path)

    def _remove(self, brain, path):
        file = self._file(brain, path)
        if not file.is_file():
            raise Refusal(404)
        file.unlink()
        self._emit(brain, "deleted", path)

    def _limited(self, request):
        if len(request.body) > self.limits[0]:
            raise Refusal(413)
        return request.body

    def _put(self, brain, request):
        self._write(brain, request.query["path"], self._limited(request))
        return DONE

    def _append(self, brain, request):
        self._extend(brain, request.query["path"], self._limited(request))
        return DONE

    def _delete(self, brain, request):
        self._remove(brain, request.query["path"])
        return DONE

    def _rename(self, brain, request):
        body = json.loads(request.body)
        source, target = self._file(brain, body["from"]), self._file(brain, body["to"])
        source.stat()
        target.parent.mkdir(parents=True, exist_ok=True)
        source.replace(target)
        self._emit(brain, "renamed", body["to"], old_path=body["from"])
        return DONE

    def _batch_ops(self, brain, request):
        ops = request.ops
        contents = [base64.b64decode(op.get("content_base64", "")) for op in ops]
        if len(ops) > self.limits[2] or sum(map(len, contents)) > self.limits[1]:
            raise Refusal(413)
        dead = set()
        for op, data in zip(ops, contents, strict=True):
            path = op["path"]
            if op["type"] == "rename":
                data = self._file(brain, path).read_bytes()
                if op["to"] not in dead:
                    self._write(brain, op["to"], data)
            if op["type"] in ("rename", "delete"):
                dead.add(path)
                self._remove(brain, path)
            elif path not in dead:
                if op["type"] == "append" and (file := self._file(brain, path)).exists():
                    data = file.read_bytes() + data
                self._write(brain, path, data)
        return as_json({"committed": len(ops)})

    def _emit(self, brain, kind, path, **more):
        for watched, frames in self._subscribers:
            if watched == brain and frames.qsize() < 8:
                frames.put(json.dumps({"kind": kind, "path": path, **more}))

    def _events(self, brain, request):
        subscriber = brain, queue.Queue()
        self._subscribers.append(subscriber)

        def stream():
            try:
                yield b"event: ready\r\ndata: ok\r\n\r\n"
                while True:
                    try:
                        change = subscriber[1].get(timeout=5)
                    except queue.Empty:
                        yield b"event: ping\r\ndata: keepalive\r\n\r\n"
                        continue
                    with self._lock:  # Nothing is sent during a batch, so a large one overflows.
                        pass
                    yield f"event: change\r\ndata: {change}\r\n\r\n".encode()
            finally:
                with self._lock:
                    self._subscribers.remove(subscriber)

        return Response(200, stream(), {"content-type": "text/event-stream"})
