"""An httpfs application that shows each part of the protocol, and each way to get it wrong."""

import collections
import itertools
import json
import os

from flask import Flask, Response, abort, redirect, request

FOLDER = "application/vnd.httpfs.v1+json"
app = Flask(__name__)
gets = collections.Counter()
growth = itertools.count(1)


def folder(names, key="dir", content_type=FOLDER, **headers):
    return Response(json.dumps({key: names}), content_type=content_type, headers=headers)


@app.before_request
def count():
    gets[f"{request.method} {request.path}"] += 1


@app.get("/")
def root():
    names = [
        "hello",
        "counter",
        "unsized",
        "growing",
        "dated",
        "script",
        "setuid",
        "report",
        "evil",
    ]
    names += ["slashed/", "documented/", "many/", "a b+c%#?é", "moved", "broken", "missing"]
    return folder([*names, "away", "..", "../up", "a/b", "", 7])


@app.get("/slashed/")
def slashed():
    """Flask redirects to here from the path without the slash."""
    return folder(
        ["inner"], content_type=FOLDER + "; charset=utf-8", **{"Content-Permissions": "0700"}
    )


@app.get("/documented")
def documented():
    return folder(["inner"], key="dirs")


@app.get("/many")
def many():
    return folder([str(number) for number in range(200)])


@app.get("/<any(slashed, documented, many):parent>/<name>")
def child(parent, name):
    return f"{name} in {parent}\n"


@app.get("/counter")
def counter():
    return f"{gets['GET /counter']}\n", {"Cache-Control": "max-age=3600"}


@app.get("/requests")
def requests():
    return dict(gets)


@app.get("/unsized")
def unsized():
    return Response(iter([b"x" * 100_000, b"end"]))


@app.get("/growing")
def growing():
    return "x" * 5000 * next(growth)


@app.get("/pid")
def pid():
    return str(os.getpid())


@app.get("/moved")
def moved():
    return redirect("/hello")


@app.get("/away")
def away():
    """The same server, under a name that makes it another origin."""
    return redirect(f"http://localhost:{os.environ['PORT']}/hello")


@app.get("/broken")
def broken():
    abort(500)


HEADERS = {
    "hello": {},
    "unlisted": {},
    "a b+c%#?é": {},
    "dated": {"Last-Modified": "Sun, 09 Sep 2001 01:46:40 GMT"},
    "script": {"Content-Permissions": "0755"},
    "setuid": {"Content-Permissions": "06755"},
    "report": {"Content-Disposition": 'attachment; filename="report 1.txt"'},
    "evil": {"Content-Disposition": 'attachment; filename="../evil.txt"'},
}


@app.get("/<name>")
def plain(name):
    return (f"{name}\n", HEADERS[name]) if name in HEADERS else abort(404)


if __name__ == "__main__":
    app.run("127.0.0.1", int(os.environ["PORT"]))
