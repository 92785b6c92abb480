"""What a command that has synced says of the files that are not simply in step."""

from collections import defaultdict

from brainfs.daemon.messages.status import Status
from brainfs.text.naming import named


def remarks(status: Status) -> list[str]:
    """One line for each cause."""
    by_cause = defaultdict(list)
    for one in status.passed_over:
        by_cause[one.cause].append(one.path)
    lines = [f"passed over {named(paths)}: {cause}" for cause, paths in by_cause.items()]
    if status.conflicts:
        lines.append(f"kept as a conflict copy: {named(status.conflicts)}; see 'brainfs conflicts'")
    return lines
