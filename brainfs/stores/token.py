"""Bearer tokens, as people save them."""

import codecs
from pathlib import Path

from brainfs.stores.errors import Invalid


class Token:
    """A secret from a file, which can be read again, or from a variable."""

    def __init__(self, *, file: Path | None = None, value: str = "") -> None:
        self.file = file
        self.value = _read(file) if file else _clean(value, "the token variable")

    def reload(self) -> None:
        """Read the file again. One that is being replaced leaves the old value in use."""
        if self.file:
            try:
                self.value = _read(self.file)
            except Invalid:
                return


def _read(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            raw = stream.read(64 * 1024)
    except OSError as error:
        raise Invalid(f"cannot read the token file {file}: {error.strerror}") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return _clean(text, f"the token file {file}")


def _clean(text: str, source: str) -> str:
    token = text.strip()
    if not token:
        raise Invalid(f"{source} is empty")
    if not (token.isascii() and token.isprintable()):
        raise Invalid(f"{source} must hold the token alone, as one line of ASCII")
    return token
