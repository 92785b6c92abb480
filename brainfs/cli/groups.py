"""The table of commands. `brainfs --help` shows them by task, and each is imported on use."""

import importlib
from collections import UserDict
from collections.abc import Iterator

import click

# Each command's name, with its module in this package and its function.
_TASKS = {
    "Mount or attach a brain": {
        "mount": "mount.mount",
        "unmount": "control.unmount",
        "attach": "attach.attach",
        "detach": "control.detach",
        "list": "brains.list_brains",
        "status": "status.status",
        "sync": "control.sync",
        "fetch": "fetch.fetch",
    },
    "Start them again, as at login": {"up": "up.up", "down": "up.down", "drop": "up.drop"},
    "Find notes": {"search": "search.search"},
    "See and undo changes": {
        "log": "history.log",
        "diff": "history.diff",
        "blame": "blame.blame",
        "restore": "restore.restore",
        "forget": "forget.forget",
    },
    "Review what agents propose": {
        "review": "review.review",
        "approve": "review.approve",
        "reject": "review.reject",
    },
    "Mend problems": {
        "doctor": "doctor.doctor",
        "conflicts": "conflicts.conflicts",
        "resolve": "conflicts.resolve",
        "retry": "control.retry",
        "export": "control.export",
        "discard": "control.discard",
    },
    "Serve and maintain brains": {
        "serve": "brains.serve",
        "token": "tokens.token",
        "gc": "brains.gc",
    },
    "Other mounts": {"httpfs": "mount.httpfs", "mount-helper": "mount.mount_helper"},
}
_PLACES = {name: place for places in _TASKS.values() for name, place in places.items()}


class Commands(UserDict[str, click.Command]):
    """The commands by name. A command's module is imported only when it is looked up."""

    def __missing__(self, name: str) -> click.Command:
        module, function = _PLACES[name].split(".")
        command: click.Command = getattr(importlib.import_module(f"brainfs.cli.{module}"), function)
        return command

    def __contains__(self, name: object) -> bool:
        return name in _PLACES

    def __iter__(self) -> Iterator[str]:
        return iter(_PLACES)

    def __len__(self) -> int:
        return len(_PLACES)


class ByTask(click.Group):
    """A group whose help lists the commands under the tasks that they serve."""

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        shown = {name: command for name, command in self.commands.items() if not command.hidden}
        width = max(map(len, shown))
        for task, names in _TASKS.items():
            rows = [(n.ljust(width), shown[n].get_short_help_str(100)) for n in names if n in shown]
            with formatter.section(task):
                formatter.write_dl(rows)
