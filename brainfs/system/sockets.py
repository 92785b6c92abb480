"""Who is at the other end of a connection on this machine."""

import socket
import stat
import struct
from pathlib import Path
from typing import TYPE_CHECKING

from brainfs.system import is_linux

if TYPE_CHECKING:
    import trio

# From linux/netlink.h, linux/sock_diag.h and netinet/tcp.h.
_SOCK_DIAG, _BY_FAMILY, _REQUEST, _LISTEN = 4, 20, 1, 10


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


def knows_tcp_peers() -> bool:
    """Only Linux says, and not in every sandbox, so this tries it."""
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(here := server.getsockname()) as client,
    ):
        return tcp_peer_uid(socket.AF_INET, here, client.getsockname()) is not None


def tcp_peer_uid(family: int, here: tuple[str, int], there: tuple[str, int]) -> int | None:
    """The user who has the other end of a TCP connection over loopback, if Linux says so."""
    if not is_linux():
        return None
    hosts = (socket.inet_pton(family, host) for host, _ in (there, here))
    # An inet_diag_req_v2 for one socket, in any state, on any interface and with any cookie.
    query = struct.pack("BBxxi", family, socket.IPPROTO_TCP, -1)
    query += struct.pack("!HH16s16siq", there[1], here[1], *hosts, 0, -1)
    try:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _SOCK_DIAG) as kernel:
            kernel.send(struct.pack("IHH8x", 16 + len(query), _BY_FAMILY, _REQUEST) + query)
            kind, state, uid, inode = struct.unpack_from("4xH11xB62xII", kernel.recv(4096))
    except (OSError, struct.error):
        return None
    # A socket that has been closed has no inode, and would seem to be root's.
    return uid if kind == _BY_FAMILY and state != _LISTEN and inode else None
