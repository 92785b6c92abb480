"""`--debug` logs each operation and request, with no content and no token."""

import re

from tests.support import backends
from tests.support.servers import OwnServer

SCRIPT = (
    "cat theirs.md; echo my-words >$'two\\nlines.md'; echo my-words >n.md; sync n.md; ! stat no"
)


def test_it_logs_what_was_done_and_nothing_secret(tmp_path, mount_of):
    with OwnServer(tmp_path / "server", token="hush-hush") as server:
        backend = backends.on_server(server)
        backend.env["JB_TOKEN"] = "hush-hush"
        backend.brain.put("theirs.md", b"their-words")
        mount = mount_of(backend, "--debug")
        mount.sh(SCRIPT)
        mount.unmount()
    log = mount.log()
    for line in (
        r"open '/theirs.md' flags=0o\d+ pid=\d+: done",
        r"write '/n.md' offset=0 size=9: done",
        r"lookup '/' 'no' pid=\d+: ENOENT",
        r"POST /v1/brains/\w+/documents/conditional/batch-ops: 200",
    ):
        assert re.search(rf"DEBUG {line} in [\d.]+ ms\n", log), line
    assert "sending the write of 'n.md'" in log
    assert all(re.match(r"\d{4}-", line) for line in log.splitlines())
    assert "words" not in log and "hush" not in log


def test_without_it_no_operation_is_logged(proxied, mount_of):
    proxied.brain.put("theirs.md", b"their-words")
    mount = mount_of(proxied)
    mount.sh(SCRIPT)
    assert "DEBUG" not in mount.log()
