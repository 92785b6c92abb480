"""How the commands that sync tell of what needs the user's attention."""

from brainfs.cli.shared import warn
from brainfs.daemon.messages.status import Alert


def warn_of(alerts: list[Alert], *, is_running: bool = True) -> None:
    """An alert's command needs a daemon, so say so if none `is_running`."""
    for alert in alerts:
        warn(alert.message)
        if alert.command:
            warn(
                f"to mend it, {'' if is_running else 'attach the folder and '}run: {alert.command}"
            )
