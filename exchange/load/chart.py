"""Line and scatter charts as inline SVG, which a page shows with no script."""

import math
from collections.abc import Callable, Sequence
from html import escape
from typing import NamedTuple

WIDTH, HEIGHT = 880, 300
LEFT, RIGHT, TOP, BOTTOM = 72, WIDTH - 30, 14, HEIGHT - 46


class Series(NamedTuple):
    name: str
    points: Sequence[tuple[float, float]]
    line: bool = True
    dots: bool = False


def short(value: float) -> str:
    scale, letter = (1e6, "M") if value >= 1e6 else (1e3, "k") if value >= 1e3 else (1, "")
    return f"{value / scale:.4g}{letter}"


def duration(microseconds: float) -> str:
    scale, unit = next(
        each for each in ((1e6, "s"), (1e3, "ms"), (1, "µs")) if max(microseconds, 1) >= each[0]
    )
    return f"{microseconds / scale:.4g} {unit}"


class Axis(NamedTuple):
    """A linear axis starts at zero."""

    title: str
    label: Callable[[float], str] = short
    is_log: bool = False
    decades_only: bool = False

    def ticks(self, values: Sequence[float]) -> list[float]:
        """Round numbers, of which the first and the last are the ends of the axis."""
        low, high = min(values), max(values)
        if not self.is_log:
            power = 10.0 ** math.floor(math.log10((high or 1) / 6))
            step = next(power * each for each in (1, 2, 5, 10) if power * each * 7 >= high)
            return [step * n for n in range(max(1, math.ceil(high / step)) + 1)]
        factors = (1,) if self.decades_only or high > 1000 * low else (1, 2, 5)
        powers = range(math.floor(math.log10(low)) - 1, math.ceil(math.log10(high)) + 2)
        every = [factor * 10.0**power for power in powers for factor in factors]
        first = max(each for each in every if each <= low)
        last = min(each for each in every if each >= high and each > first)
        return [each for each in every if first <= each <= last]

    def scale(self, ticks: Sequence[float], start: int, end: int) -> Callable[[float], float]:
        warp: Callable[[float], float] = math.log if self.is_log else float
        low, high = warp(ticks[0]), warp(ticks[-1])
        return lambda value: round(start + (end - start) * (warp(value) - low) / (high - low), 1)


def _text(x: float, y: float, words: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}"{more}>{escape(words)}</text>'


def chart(title: str, across: Axis, up: Axis, series: Sequence[Series]) -> str:
    """Points that a logarithmic axis has no place for are left out."""

    def fits(point: tuple[float, float]) -> bool:
        return all(v > 0 or not axis.is_log for v, axis in zip(point, (across, up), strict=True))

    series = [each._replace(points=list(filter(fits, each.points))) for each in series]
    if not (series := [each for each in series if each.points]):
        return "<p>Nothing was measured.</p>"
    xs, ys = zip(*(point for each in series for point in each.points), strict=True)
    x_ticks, y_ticks = across.ticks(xs), up.ticks(ys)
    to_x, to_y = across.scale(x_ticks, LEFT, RIGHT), up.scale(y_ticks, BOTTOM, TOP)
    parts = [
        _text((LEFT + RIGHT) / 2, HEIGHT - 6, across.title),
        _text(-(TOP + BOTTOM) / 2, 12, up.title, more=' transform="rotate(-90)"'),
    ]
    for tick in x_ticks:
        parts.append(f'<path class="grid" d="M{to_x(tick)} {TOP}V{BOTTOM}"/>')
        parts.append(_text(to_x(tick), BOTTOM + 18, across.label(tick)))
    for tick in y_ticks:
        parts.append(f'<path class="grid" d="M{LEFT} {to_y(tick)}H{RIGHT}"/>')
        parts.append(_text(LEFT - 8, to_y(tick) + 4, up.label(tick), "end"))
    for number, each in enumerate(series):
        parts.append(f'<g class="series s{number}">')
        if each.line:
            points = " ".join(f"{to_x(x)},{to_y(y)}" for x, y in each.points)
            parts.append(f'<polyline points="{points}"/>')
        for x, y in each.points if each.dots or len(each.points) == 1 else []:
            hint = f"<title>{escape(f'{each.name}: {up.label(y)} at {across.label(x)}')}</title>"
            parts.append(f'<circle cx="{to_x(x)}" cy="{to_y(y)}" r="3">{hint}</circle>')
        parts.append("</g>")
    key = "".join(f'<span class="s{n}">{escape(each.name)}</span>' for n, each in enumerate(series))
    return (
        f'<p class="key">{key}</p><svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img"'
        f' aria-label="{escape(title)}">{"".join(parts)}</svg>'
    )
