"""How soon a change that has failed by itself is tried again, and when it counts as refused."""

import logging
import math

import trio

from brainfs.engine.journal.pending import Trouble
from brainfs.stores.errors import (
    Conflict,
    Invalid,
    NotFound,
    Refused,
    ServerFault,
    StoreError,
    TimedOut,
    printable,
)

log = logging.getLogger(__name__)

# Failures that may be one change's own.
PARTICULAR = (Refused, ServerFault, Conflict, NotFound, TimedOut)
# A fault is called lasting after this many tries. Races are given more.
_FAULT_ATTEMPTS = 3
_RACE_ATTEMPTS = 40
_LONGEST_RETRY = 30.0


def after_failure(path: str, earlier: Trouble | None, error: StoreError) -> Trouble:
    attempts, now = earlier.attempts + 1 if earlier else 1, trio.current_time()
    if isinstance(error, Conflict | NotFound):
        refused = attempts >= _RACE_ATTEMPTS
        trouble = Trouble(error, attempts, now + (3.0 if refused else 0.005 * attempts), refused)
    elif isinstance(error, Refused) and not isinstance(error, Invalid):
        trouble = Trouble(error, attempts, math.inf, refused=True)
    else:  # One server answers 400 while its disk is full, so that can pass like a 500.
        pause = min(0.05 * 2 ** min(attempts, 20), _LONGEST_RETRY)
        trouble = Trouble(error, attempts, now + pause, attempts >= _FAULT_ATTEMPTS)
    if trouble.refused and not (earlier and earlier.refused):
        log.warning("%r was refused: %s", path, printable(str(error)))
    return trouble
