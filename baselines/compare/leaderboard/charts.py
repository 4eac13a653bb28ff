"""The board's bar charts. They are HTML, so that they fit any screen and their names stay text."""

import math
from collections.abc import Iterable, Sequence

from baselines.compare import standings
from baselines.compare.leaderboard.leagues import Place, Scored
from baselines.compare.tables import html_text
from baselines.evaluation.statistics import Estimate
from baselines.families.catalogue import NAMES, SIMPLE


def _bar(label: str, estimate: Estimate, full: float, kind: str, figure: str) -> str:
    """`label` and `figure` are HTML. A bar is as long as its track at `full`."""
    value, low, high = (100 * min(max(part / full, 0), 1) for part in estimate)
    whisker = "" if math.isnan(estimate.margin) else f'<b style="left:{low:.1f}%;width:{high - low:.1f}%"></b>'
    track = f'<span class="track"><i class="{kind}" style="width:{value:.1f}%"></i>{whisker}</span>'
    return f'<div class="bar"><span class="name">{label}</span>{track}<span class="figure">{figure}</span></div>'


def ranking(places: Iterable[Place], intervals: bool = False) -> str:
    """Scores from 0 to 1, coloured by the kind of agent."""
    bars = []
    for rank, name, score, like_best, warned, decimals in places:
        kind = "rule" if name in (*SIMPLE, "random") else "planner" if name in NAMES else "entered"
        value, low, high = (f"{end:z.{decimals}f}" for end in score)
        figure = f"{value} <small>{low} to {high}</small>" if intervals else value
        label = html_text(f"{name} {standings.FLAG}" if warned else name)
        label = f"<b>{label}</b>" if like_best else label
        bars.append(_bar(f"<small>{rank}</small> {label}", score, 1, kind, figure))
    return f'<div class="bars">{"".join(bars)}</div>'


def _room(scenario: Scored) -> tuple[Estimate, bool]:
    """What the best agent's score lacks of 1, and whether the ceiling is known to be within reach."""
    best, top = next(iter(scenario.rows.values())), standings.top(scenario.result)
    assert top
    room = (top.value - best.estimate.value) / scenario.span
    margin = math.hypot(best.estimate.margin, top.estimate.margin) / scenario.span
    return Estimate(room, room - margin, room + margin), top.kind == standings.EXACT


def rooms(scenarios: Sequence[Scored], anchors: dict[str, str]) -> str:
    """The scenarios by the room that is left in them. The longest bar fills its track, unless all are small."""
    found = sorted(((*_room(each), each.result.name) for each in scenarios), key=lambda item: -item[0].value)
    full, bars = max([0.02, *(max(room.value, room.high) for room, *_ in found)]), []
    warned = {each.result.name for each in scenarios if any(row.warnings for row in each.rows.values())}
    for room, exact, name in found:
        label = f'<a href="#{anchors[name]}">{html_text(name)}</a>'
        figure = standings.FLAG if name in warned and room.high < 0 else f"{max(room.value, 0):.1%}"
        bars.append(_bar(label, room, full, "exact" if exact else "bound", figure))
    return f'<div class="bars">{"".join(bars)}</div>'
