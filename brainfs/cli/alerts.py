"""How the commands tell of what needs the user's attention."""

import os
import shlex

from brainfs.cli.shared import warn
from brainfs.daemon.messages.status import Alert, Status
from brainfs.daemon.remarks import remarks
from brainfs.text.naming import named


def brief(alerts: list[Alert]) -> list[Alert]:
    """The same, with one alert and one command for all replaced words."""
    replaced = [alert for alert in alerts if alert.kind == "replaced"]
    if len(replaced) < 2:
        return alerts
    message = (
        f"Saves of {len(replaced):,} files replaced words that their writers may not have seen: "
        f"{named([alert.path or '' for alert in replaced])}."
    )
    command = None
    if commands := [shlex.split(alert.command) for alert in replaced if alert.command]:
        program, verb, _, option = commands[0]
        command = shlex.join((program, verb, os.path.commonpath([c[2] for c in commands]), option))
    others = (alert for alert in alerts if alert.kind != "replaced")
    return [*others, Alert("replaced", message, command)]


def warn_after_sync(status: Status) -> None:
    for line in remarks(status):
        warn(line)
    warn_of(status.alerts)


def warn_of(alerts: list[Alert]) -> None:
    for alert in brief(alerts):
        warn(alert.message)
        if alert.command:
            warn(f"to mend it, run: {alert.command}")
