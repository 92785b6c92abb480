"""The one table from errors to errno."""

import errno
import logging

from brainfs.stores import errors

log = logging.getLogger(__name__)

_TABLE: tuple[tuple[type[Exception], int], ...] = (
    (errors.NotFound, errno.ENOENT),
    (errors.NameTooLong, errno.ENAMETOOLONG),
    (errors.Invalid, errno.EINVAL),
    (errors.Forbidden, errno.EACCES),
    (errors.Unauthorized, errno.EACCES),
    (errors.TooLarge, errno.EFBIG),
    (errors.ReadOnly, errno.EROFS),
    (errors.StoreError, errno.EIO),
)
# From `fsync`, programs take these to mean that there was nothing to sync.
_HARMLESS_FROM_FSYNC = (errno.EINVAL, errno.EROFS, errno.ENOENT, errno.ENOSYS)


def to_errno(error: Exception, operation: str) -> int:
    if isinstance(error, OSError) and error.errno:
        # An error that names a file is about the state folder, not about the caller's path.
        code = errno.EIO if error.filename and error.errno == errno.ENOENT else error.errno
    else:
        code = next((code for kind, code in _TABLE if isinstance(error, kind)), 0)
    if not code:
        log.error("%s failed", operation, exc_info=error)
    if not code or (operation.startswith("fsync") and code in _HARMLESS_FROM_FSYNC):
        return errno.EIO
    return code
