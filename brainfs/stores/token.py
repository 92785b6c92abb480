"""Bearer tokens, as people save them."""

import codecs
import stat
import time
from pathlib import Path

from brainfs.stores.errors import Invalid


class Token:
    """A secret from a file, which can be read again, or from a variable."""

    def __init__(self, *, file: Path | None = None, value: str = "") -> None:
        self.file = file
        self.value = _read(file) if file else _clean(value, "the token variable")
        self._seen: tuple[int, ...] = ()

    def refresh(self) -> None:
        """Read the file again if it has changed, and in any case once a second."""
        try:
            info = self.file.stat() if self.file else None
        except OSError:
            return
        if info and stat.S_ISREG(info.st_mode):  # A pipe can be read only once.
            seen = info.st_ino, info.st_size, info.st_ctime_ns, int(time.monotonic())
            if seen != self._seen:
                self._seen = seen
                self.reload()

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
