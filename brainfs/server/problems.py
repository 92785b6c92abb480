"""Errors as Problem+JSON."""

import logging
from http import HTTPStatus

import msgspec

from brainfs.server.messages import Response
from brainfs.stores import errors

log = logging.getLogger(__name__)

_CODES = {
    400: "validation_error",
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    408: "timeout",
    409: "conflict",
    412: "precondition_failed",
    413: "payload_too_large",
    415: "unsupported_media_type",
    428: "confirmation_required",
    429: "rate_limited",
    500: "internal_error",
    502: "bad_gateway",
    504: "timeout",
}
_STATUSES: tuple[tuple[type[Exception], int], ...] = (
    (errors.NotFound, 404),
    (errors.BrainMissing, 404),
    (errors.Invalid, 400),
    (errors.Conflict, 409),
    (errors.TooLarge, 413),
    (errors.Refused, 403),
    (errors.Busy, 429),
    (errors.ServerFault, 500),
    # The store behind this server is away, or does not take this server's own credentials.
    (errors.StoreError, 502),
)


class Refusal(Exception):
    """A request that the server turns down by itself. `path` is the file that it is about."""

    def __init__(
        self, status: int, detail: str, headers: dict[str, str] | None = None, *, path: str = ""
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.headers = headers or {}
        self.path = path

    def response(self) -> Response:
        body = {
            "status": self.status,
            "title": HTTPStatus(self.status).phrase,
            "detail": errors.printable(str(self)),
            "code": _CODES.get(self.status),
            "path": self.path,
        }
        data = msgspec.json.encode({name: value for name, value in body.items() if value})
        headers = {"content-type": "application/problem+json", **self.headers}
        return Response(self.status, data, headers)


def problem_for(method: str, error: Exception) -> Response:
    if isinstance(error, Refusal):
        return error.response()
    status = next((status for kind, status in _STATUSES if isinstance(error, kind)), None)
    if status is None:
        log.error("%s failed", method, exc_info=error)
        return Refusal(500, "an internal error; see the server's log").response()
    if status >= 500:
        log.warning("%s failed: %s", method, errors.printable(str(error)))
    if isinstance(error, errors.Busy):
        # A 429 promises that nothing was applied, which a commit that was cut short cannot.
        status = status if method in ("GET", "HEAD") else 502
        pause = {"retry-after": str(int(error.retry_after) + 1)}
        return Refusal(status, str(error), pause).response()
    return Refusal(status, str(error)).response()
