"""Draws a model's picture as text or as an image."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from rmab_envs.core import checks
from rmab_envs.core.types import Array

RenderMode: TypeAlias = Literal["ansi", "rgb_array"]

MAX_ROWS = 50  # arms past these are counted, not drawn
_TONES = {  # the glyph and the colour of each kind of span
    "empty": ("·", (235, 237, 240)),
    "room": ("░", (196, 205, 216)),
    "load": ("▒", (86, 140, 200)),
    "served": ("█", (38, 150, 96)),
    "late": ("▓", (214, 84, 64)),
}
_SPARKS = " ▁▂▃▄▅▆▇█"


class Bar(NamedTuple):
    """One line of a picture. Each span is a share of the width and a tone; later ones cover earlier ones."""

    label: str
    spans: Sequence[tuple[float, str]]
    note: str


class Picture(NamedTuple):
    """A title, a bar for each arm, what the tones mean, and series of what lies ahead."""

    title: str
    bars: list[Bar]
    legend: dict[str, str]
    series: dict[str, Array]
    n_more: int = 0


def served_arms(title: str, served: Array) -> Picture:
    """The picture that suits any family: a full bar for each arm, whose tone says whether it was served."""
    bars = [
        Bar(f"arm {arm}", [(1.0, "served" if active else "room")], "") for arm, active in enumerate(served[:MAX_ROWS])
    ]
    return Picture(title, bars, {"room": "was passive", "served": "was active"}, {}, len(served) - len(bars))


def _heights(values: Array) -> Array:
    """The first values of a series, on a scale from the least or zero up to the greatest."""
    values = np.asarray(values[:48], float)
    low = values.min(initial=0)
    return (values - low) / (values.max(initial=0) - low or 1)


def text(picture: Picture) -> str:
    """The picture in block characters."""
    width = 24
    lines = [picture.title]
    for name, values in picture.series.items():
        lines.append(f"{name:>12} " + "".join(_SPARKS[round(height * 8)] for height in _heights(values)))
    for bar in picture.bars:
        cells = [_TONES["empty"][0]] * width
        for share, tone in bar.spans:
            filled = int(np.ceil(min(share, 1) * width - 1e-9))
            cells[:filled] = [_TONES[tone][0]] * filled
        lines.append(f"{bar.label:>12} {''.join(cells)} {bar.note}")
    if picture.n_more:
        lines.append(f"{'':>12} and {picture.n_more:,} more")
    lines.append("  ".join(f"{_TONES[tone][0]} {meaning}" for tone, meaning in picture.legend.items()))
    return "\n".join(lines) + "\n"


def image(picture: Picture) -> Array:
    """The picture as RGB pixels. Its size is the same at every step."""
    from PIL import Image, ImageDraw, ImageFont

    left, width, line = 96, 288, 16
    height = line * (4 + 2 * len(picture.series) + len(picture.bars))
    canvas = Image.new("RGB", (592, height), "white")
    pen, font, ink = ImageDraw.Draw(canvas), ImageFont.load_default(12), (30, 34, 40)
    more = f" (and {picture.n_more:,} more arms)" if picture.n_more else ""
    pen.text((8, 6), picture.title + more, ink, font)
    top = 2 * line
    for name, values in picture.series.items():
        pen.text((8, top + 8), name, ink, font)
        for i, share in enumerate(_heights(values)):
            box = (left + 6 * i, top + 24 - round(24 * share), left + 6 * i + 4, top + 24)
            pen.rectangle(box, _TONES["room" if i else "load"][1])
        top += 2 * line
    for bar in picture.bars:
        pen.text((8, top), bar.label, ink, font)
        for share, tone in [(1.0, "empty"), *bar.spans]:
            if share > 0:
                pen.rectangle((left, top + 2, left + round(width * min(share, 1)), top + 13), _TONES[tone][1])
        pen.text((left + width + 10, top), bar.note, ink, font)
        top += line
    x = 8.0
    for tone, meaning in picture.legend.items():
        pen.rectangle((x, top + 12, x + 10, top + 22), _TONES[tone][1])
        pen.text((x + 15, top + 10), meaning, ink, font)
        x += 30 + pen.textlength(meaning, font)
    return np.array(canvas)


MODES: dict[str, Callable[[Picture], Any]] = {"ansi": text, "rgb_array": image}


def checked_mode(mode: RenderMode | None) -> str | None:
    """`mode`, if it is one that `render` knows."""
    return None if mode is None else checks.choice("render_mode", mode, MODES)
