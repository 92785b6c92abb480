"""`brainfs --help`, with the commands grouped by task."""

import click

TASKS = {
    "Mount a brain": ("mount", "unmount", "list", "status", "sync", "fetch"),
    "Find notes": ("search",),
    "See and undo changes": ("log", "diff", "restore", "forget"),
    "Mend problems": ("doctor", "conflicts", "resolve", "retry", "export", "discard"),
    "Serve and maintain": ("serve", "gc"),
}
_REST = "Other"


class ByTask(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        shown = {name: command for name, command in self.commands.items() if not command.hidden}
        width = max(map(len, shown))
        rest = sorted(shown.keys() - {name for names in TASKS.values() for name in names})
        for task, names in {**TASKS, _REST: rest}.items():
            rows = [(n.ljust(width), shown[n].get_short_help_str(100)) for n in names if n in shown]
            if rows:
                with formatter.section(task):
                    formatter.write_dl(rows)
