"""Lets the user edit a text outside the brain, and keeps their work if it cannot be used."""

import contextlib
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from brainfs.daemon.failure import Failure


@contextlib.contextmanager
def edited(path: str, text: bytes) -> Iterator[bytes]:
    """Gives what the user's editor has made of `text`, in a file that is named like `path`.

    If the block fails, a text that was changed stays in that file, and the failure says where.
    """
    name = "".join(c if c.isprintable() else "_" for c in os.path.basename(path))
    file = Path(tempfile.mkdtemp(prefix="brainfs-edit-"), name)
    file.write_bytes(text)
    editor = os.environ.get("VISUAL") or os.environ.get("EDITOR") or "vi"
    code = subprocess.run(f"{editor} {shlex.quote(str(file))}", shell=True).returncode
    result = file.read_bytes() if file.exists() else text
    try:
        if code:
            raise Failure(f"the editor exited with code {code}, so nothing was changed")
        yield result
    except Failure as failure:
        if result != text:
            raise Failure(f"{failure}; your text is in {file}") from None
        shutil.rmtree(file.parent)
        raise
    shutil.rmtree(file.parent)
