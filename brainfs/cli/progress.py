"""A progress bar on standard error, for a terminal only."""

import contextlib
import sys
from typing import TYPE_CHECKING

import click

from brainfs.cli.shared import count

if TYPE_CHECKING:
    from click._termui_impl import ProgressBar

_STEPS = 24


class Progress(contextlib.ExitStack):
    """The bar appears with the first figure, and is erased when this is closed."""

    def __init__(self, label: str) -> None:
        super().__init__()
        self._label = label
        self._bar: ProgressBar[str] | None = None
        self._most = 0

    def show(self, done: int, total: int, words: str) -> None:
        if not sys.stderr.isatty():
            return
        if self._bar is None:
            self.callback(click.echo, "\x1b[A\x1b[K", nl=False, err=True)
            bar = click.progressbar(
                [""] * _STEPS,
                label=self._label,
                bar_template="%(label)s [%(bar)s] %(info)s",
                empty_char=".",
                width=_STEPS,
                show_percent=False,
                show_eta=False,
                item_show_func=lambda words: words,
                update_min_steps=0,
                file=sys.stderr,
            )
            self._bar = self.enter_context(bar)
        self._bar.update(max(0, _STEPS * done // max(total, 1) - self._bar.pos), words)

    def count_down(self, left: int, noun: str = "change") -> None:
        """For work whose size is known only from the most that has been left."""
        self._most = max(self._most, left)
        self.show(self._most - left, self._most, f"{count(left, noun)} left")
