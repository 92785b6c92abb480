"""Merges whole files: frontmatter by key, the rest by lines, and never into nonsense.

Each function raises `Collision`, with the cause, if there is no sound result.
"""

import codecs
from collections.abc import Callable

from brainfs.text.fields import merge_frontmatter
from brainfs.text.kinds import is_yaml
from brainfs.text.merge import Collision, is_text, joined, merge_lines
from brainfs.text.syntax import harm


def merge_files(base: bytes, ours: bytes, theirs: bytes, path: str) -> bytes:
    """The result does not depend on which side is ours."""
    if not is_text(base, ours, theirs):
        raise Collision("it is not text, or is too large")
    texts = base, ours, theirs
    return _sound(texts, path, lambda old, one, two: merge_lines(old, one, two, path))


def join_files(one: bytes, two: bytes, path: str) -> bytes:
    """All that two files without a base say. Where their lines differ, the first one's go first."""
    return _sound((b"", one, two), path, lambda _, one, two: joined(one, two))


def _sound(
    texts: tuple[bytes, bytes, bytes],
    path: str,
    merge_bodies: Callable[[bytes, bytes, bytes], bytes],
) -> bytes:
    # An editor that changes the line endings or the byte order mark has changed no line.
    is_uniform = all(text.count(b"\r\n") in (0, text.count(b"\n")) for text in texts)
    saved = (text if b"\n" in text else text + texts[0] for text in texts)
    styles = [(text.startswith(codecs.BOM_UTF8), is_uniform and b"\r\n" in text) for text in saved]
    has_bom, has_crlf = map(_changed, *styles)
    plain = [text.removeprefix(codecs.BOM_UTF8) for text in texts]
    plain = [text.replace(b"\r\n", b"\n") for text in plain] if is_uniform else plain
    block, bodies = (b"", plain) if is_yaml(path) else merge_frontmatter(*plain)
    merged = block + merge_bodies(*bodies)
    if cause := harm(path, merged, *plain[1:]):
        raise Collision(cause)
    return codecs.BOM_UTF8 * has_bom + (merged.replace(b"\n", b"\r\n") if has_crlf else merged)


def _changed(base: bool, ours: bool, theirs: bool) -> bool:
    return theirs if ours == base else ours
