"""Errors as Problem+JSON."""

import logging
from http import HTTPStatus

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse

from brainfs.stores import errors

log = logging.getLogger(__name__)

_CODES = {
    400: "validation_error",
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    409: "conflict",
    413: "payload_too_large",
    415: "unsupported_media_type",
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


def problem(status: int, detail: str, headers: dict[str, str] | None = None) -> JSONResponse:
    body = {
        "status": status,
        "title": HTTPStatus(status).phrase,
        "detail": errors.printable(detail),
    }
    if status in _CODES:
        body["code"] = _CODES[status]
    return JSONResponse(body, status, headers, media_type="application/problem+json")


async def on_error(request: Request, error: Exception) -> JSONResponse:
    if isinstance(error, HTTPException):
        return problem(error.status_code, error.detail, dict(error.headers or {}))
    status = next((status for kind, status in _STATUSES if isinstance(error, kind)), None)
    if status is None:
        return problem(500, "an internal error; see the server's log")
    if status >= 500:
        log.warning("%s failed: %s", request.method, errors.printable(str(error)))
    if isinstance(error, errors.Busy):
        # A 429 promises that nothing was applied, which a commit that was cut short cannot.
        status = status if request.method in ("GET", "HEAD") else 502
        return problem(status, str(error), {"retry-after": str(int(error.retry_after) + 1)})
    return problem(status, str(error))
