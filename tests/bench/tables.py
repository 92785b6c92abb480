"""Markdown tables of one run, or of the median and the range of several."""

import json
import statistics

RCLONE = "rclone"
SEARCHES = ["first grep -r", "first rg", "first cat, in random order"]
# For a first search, rclone gets the reader that suits it best.
RCLONE_SEARCH = "first rg -j16"
# rclone's rows for those that it lacks.
RIVALS = dict.fromkeys(SEARCHES, RCLONE_SEARCH) | {"cp -r at best": "cp -r"}


def with_earlier(title, results, file):
    """`results`, after those of the runs that `file` has under this title. It is added to them."""
    runs = json.loads(file.read_text()) if file and file.exists() else {}
    runs.setdefault(title, []).append(results)
    if file:
        file.write_text(json.dumps(runs))
    return runs[title]


def _spread(values, form, unit=""):
    middle = f"{statistics.median(values):{form}}{unit}"
    return middle + (f" ({min(values):{form}} to {max(values):{form}})" if len(values) > 1 else "")


def _cell(runs, name, row):
    runs = [run for run in runs if run.get(name, {}).get(row)]
    samples = [run[name][row] for run in runs]
    if not samples:
        return ""
    if row == "peak memory":
        return _spread(samples, ".0f", " MB")
    seconds, requests, cpu = zip(*samples, strict=True)
    if row == "idle":
        return _spread([100 * used / passed for passed, _, used in samples], ".2f", "% of a core")
    if statistics.median(seconds) < 0.2:
        text = _spread([1000 * one for one in seconds], ".0f", " ms")
    else:
        text = _spread(seconds, ".2f", " s")
    rivals = [run.get(RCLONE, {}).get(RIVALS.get(row, row)) for run in runs]
    if name != RCLONE and all(rivals):
        times = [rival[0] / own for rival, own in zip(rivals, seconds, strict=True)]
        text += f" **{_spread(times, '.2f', '×')}**"  # noqa: RUF001
    if any(cpu):
        text += f" [{statistics.median(requests):.0f}; {statistics.median(cpu):.2f}]"
    return text


def print_table(title, runs):
    """Times, each with its speed beside rclone's, its requests and the mount's CPU seconds."""
    names = list(dict.fromkeys(name for run in runs for name in run))
    print(f"\n{title}; runs: {len(runs)}\n\n| | {' | '.join(names)} |")
    print("| --- " * (len(names) + 1) + "|")
    for row in dict.fromkeys(row for run in runs for own in run.values() for row in own):
        print(f"| {row} | {' | '.join(_cell(runs, name, row) for name in names)} |", flush=True)


def median_seconds(runs, rows):
    """For the chart: each system's median seconds in these rows."""

    def median(name, row):
        row = RIVALS.get(row, row) if name == RCLONE else row
        return statistics.median(run[name][row][0] for run in runs if name in run)

    names = [name for name, own in runs[-1].items() if rows[-1] in own]
    return {name: {row: median(name, row) for row in rows} for name in names}
