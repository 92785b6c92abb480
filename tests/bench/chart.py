"""The results as an SVG bar chart, on a logarithmic scale."""

import math
from html import escape

_COLOURS = {"brainfs": "#0072b2", "rclone": "#e69f00", "local disk": "#999999"}
_LEFT, _DECADE, _BAR = 120, 110, 15
_LOWEST = 0.001


def chart(title, results, workloads):
    """`results[system][workload]` starts with the seconds."""

    def x(seconds):
        return _LEFT + _DECADE * math.log10(max(seconds, 1.1 * _LOWEST) / _LOWEST)

    def text(left, top, words, anchor="start", weight="normal"):
        place = f'x="{left:.0f}" y="{top:.0f}" text-anchor="{anchor}" font-weight="{weight}"'
        return f"<text {place}>{escape(words)}</text>"

    group = _BAR * len(_COLOURS) + 14
    bottom = 40 + group * len(workloads)
    parts = [text(10, 22, title, weight="bold")]
    for seconds in (0.001, 0.01, 0.1, 1, 10, 100):
        parts.append(f'<path d="M{x(seconds):.0f} 36V{bottom}" stroke="#ddd"/>')
        parts.append(text(x(seconds), bottom + 16, f"{seconds:g} s", "middle"))
    for row, workload in enumerate(workloads):
        parts.append(text(_LEFT - 8, 40 + row * group + 26, workload, "end"))
        for index, (system, colour) in enumerate(_COLOURS.items()):
            seconds, top = results[system][workload][0], 40 + row * group + index * _BAR
            size = f'width="{x(seconds) - _LEFT:.0f}" height="{_BAR - 2}"'
            parts.append(f'<rect x="{_LEFT}" y="{top}" {size} fill="{colour}"/>')
            parts.append(text(x(seconds) + 5, top + 11, f"{system} {seconds:.3g} s"))
    frame = f'width="760" height="{bottom + 28}"'
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" {frame} style="font: 12px sans-serif">\n'
        f'<rect {frame} fill="#fff"/>\n' + "\n".join(parts) + "\n</svg>\n"
    )
