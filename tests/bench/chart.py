"""The results as an SVG bar chart."""

import math
from html import escape

_SYSTEMS = {
    "TS server": ("brainfs on the TS server", "#0072b2"),
    "serve": ("on brainfs serve", "#56b4e9"),
    "Garage": ("on Garage", "#009e73"),
    "rclone": ("rclone at its best", "#e69f00"),
}
_LEFT, _WIDTH, _BAR = 170, 400, 13


def chart(title, results, workloads):
    """`results[system][workload]` has the seconds."""
    shown = [name for name in _SYSTEMS if name in results]
    longest = math.ceil(max(results[name][row] for name in shown for row in workloads))

    def x(seconds):
        return _LEFT + _WIDTH * seconds / longest

    def text(left, top, words, anchor="start", weight="normal"):
        place = f'x="{left:.0f}" y="{top:.0f}" text-anchor="{anchor}" font-weight="{weight}"'
        return f"<text {place}>{escape(words)}</text>"

    group = _BAR * len(shown) + 12
    bottom = 40 + group * len(workloads)
    parts = [text(10, 22, f"{title}; rclone's first search is rg -j16", weight="bold")]
    for seconds in range(0, longest + 1, math.ceil(longest / 8)):
        parts.append(f'<path d="M{x(seconds):.0f} 36V{bottom}" stroke="#ddd"/>')
        parts.append(text(x(seconds), bottom + 16, f"{seconds} s", "middle"))
    for row, workload in enumerate(workloads):
        parts.append(text(_LEFT - 8, 40 + row * group + group / 2 - 2, workload, "end"))
        for index, name in enumerate(shown):
            label, colour = _SYSTEMS[name]
            seconds, top = results[name][workload], 40 + row * group + index * _BAR
            size = f'width="{x(seconds) - _LEFT:.0f}" height="{_BAR - 2}"'
            parts.append(f'<rect x="{_LEFT}" y="{top}" {size} fill="{colour}"/>')
            parts.append(text(x(seconds) + 5, top + 10, f"{seconds:.2f} s, {label}"))
    frame = f'width="760" height="{bottom + 28}"'
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" {frame} style="font: 11px sans-serif">\n'
        f'<rect {frame} fill="#fff"/>\n' + "\n".join(parts) + "\n</svg>\n"
    )
