"""How the commands tell of what needs the user's attention."""

import os
import shlex

from brainfs.cli.shared import warn
from brainfs.daemon.messages.status import Alert

_NAMED = 3


def brief(alerts: list[Alert]) -> list[Alert]:
    """The same, with one alert and one command for all replaced words."""
    replaced = [alert for alert in alerts if alert.kind == "replaced"]
    if len(replaced) < 2:
        return alerts
    names = ", ".join(repr(alert.path) for alert in replaced[:_NAMED])
    more = f" and {len(replaced) - _NAMED:,} more" if len(replaced) > _NAMED else ""
    message = (
        f"Saves of {len(replaced):,} files replaced words that their writers may not have seen: "
        f"{names}{more}."
    )
    command = None
    if commands := [shlex.split(alert.command) for alert in replaced if alert.command]:
        program, verb, _, option = commands[0]
        command = shlex.join((program, verb, os.path.commonpath([c[2] for c in commands]), option))
    others = (alert for alert in alerts if alert.kind != "replaced")
    return [*others, Alert("replaced", message, command)]


def warn_of(alerts: list[Alert]) -> None:
    for alert in brief(alerts):
        warn(alert.message)
        if alert.command:
            warn(f"to mend it, run: {alert.command}")
