"""Who is at the other end of a Unix socket."""

import socket
import stat
import struct
from pathlib import Path
from typing import TYPE_CHECKING

from brainfs.system import is_linux

if TYPE_CHECKING:
    import trio


def is_private(folder: Path, owner: int) -> bool:
    """Whether it is a folder that only `owner` and root can enter."""
    info = folder.lstat()
    return stat.S_ISDIR(info.st_mode) and info.st_uid == owner and not info.st_mode & 0o077


def peer_uid(connection: "socket.socket | trio.SocketStream", path: Path) -> int | None:
    """The user at the other end of a connection to the socket at `path`.

    The fallback cannot ask. If the socket's folder is private, only its owner or root can be
    there, and it names the owner. Otherwise it gives None.
    """
    if is_linux():
        credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        uid: int = struct.unpack("iII", credentials)[1]
        return uid
    try:
        owner = path.lstat().st_uid
        return owner if is_private(path.parent, owner) else None
    except OSError:
        return None


def peer_pid(connection: socket.socket) -> int | None:
    """The process that listens there. None without Linux, or outside this namespace of pids."""
    if not is_linux():
        return None
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return struct.unpack("iII", credentials)[0] or None
