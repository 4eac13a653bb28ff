"""A scenario's standings as records, Markdown, HTML and LaTeX. In each, a user's text stays text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, Any

from baselines.compare import standings
from baselines.compare.standings import Cell
from baselines.compare.text import printable
from baselines.evaluation import statistics

if TYPE_CHECKING:
    from baselines.compare.results import ScenarioResult

COLUMNS = (
    "scenario", "rank", "agent", "runs", "score", "mean", "low", "high", "vs_best", "vs_best_low", "vs_best_high",
    "jobs_done", "ceiling", "ceiling_kind", "episodes", "error",
    "ceiling_low", "ceiling_high", "best_possible_low", "best_possible_high", "luck_removed", "plain_mean",
    "interquartile_mean", "like_best", "changed_arguments", "warnings",
)  # fmt: skip
SEED_COLUMNS = ("scenario", "agent", "run", "mean", "score")
_BOLD = "The best agent and the marked ones are in bold."
_LATEX = {sign: f"\\{sign}" for sign in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "±": r"$\pm$",
}


def _record(row: standings.Standing) -> dict[str, Any]:
    entry = row.entry
    return {
        **{"rank": row.rank, "agent": entry.name, "runs": len(entry.runs), "score": row.score},
        **dict(zip(("mean", "low", "high"), row.estimate, strict=True)),
        **dict(zip(("vs_best", "vs_best_low", "vs_best_high"), row.behind, strict=True)),
        "jobs_done": row.completed,
        "luck_removed": int(entry.sample.luck is not None),
        "plain_mean": float(entry.sample.returns.mean()),
        "interquartile_mean": float(statistics.interquartile_mean(entry.sample.run_means)),
        "like_best": int(row.like_best),
        "warnings": "; ".join(row.warnings) or None,
    }


def records(result: ScenarioResult) -> list[list[Any]]:
    """For each agent, best first and the failed ones last, the values of `COLUMNS`."""
    shared: dict[str, Any] = {"scenario": result.name, "episodes": result.episodes}
    shared["changed_arguments"] = standings.changes(result) or None
    if top := standings.top(result):
        shared |= dict(
            zip(("ceiling", "ceiling_low", "ceiling_high"), top.estimate, strict=True), ceiling_kind=top.kind
        )
    shared |= zip(("best_possible_low", "best_possible_high"), standings.bracket(result) or (), strict=False)
    rows = [_record(row) for row in standings.standings(result)]
    rows += [{"agent": entry.name, "runs": 0, "error": entry.error} for entry in result.entries if not entry.runs]
    return [[(shared | row).get(column) for column in COLUMNS] for row in rows]


def seed_records(result: ScenarioResult) -> list[list[Any]]:
    """For each training seed of each agent, the values of `SEED_COLUMNS`."""
    return [
        [result.name, row.entry.name, run, mean, None if row.scores is None else row.scores[run].mean()]
        for row in standings.standings(result)
        for run, mean in enumerate(row.entry.sample.run_means)
    ]


def markdown_text(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"([\\`*_\[\]|~$@]|:(?=/)|(?<=www)\.)", r"\\\1", escape(printable(text), quote=False))


def markdown(result: ScenarioResult) -> str:
    headings, rows = standings.table(result, with_scores=True)
    lines = [f"## {markdown_text(standings.title(result))}", "", standings.caption(result), ""]
    if rows:
        rules = ["---" if heading == "agent" else "--:" for heading in headings]
        body = [[markdown_text(cell.text) for cell in row] for row in rows]
        lines += [f"| {' | '.join(cells)} |" for cells in (map(markdown_text, headings), rules, *body)]
    for note in standings.notes(result):
        lines += ["", f"Agent {markdown_text(note)}"]
    return "\n".join(lines)


def html_text(text: str) -> str:
    """Text for HTML. A dollar sign stands apart, since a notebook would read what lies between two as mathematics."""
    return escape(printable(text)).replace("$", "<span>$</span>")


def html_table(headings: Sequence[str], rows: Sequence[Sequence[Cell]], links: Sequence[str] = ()) -> str:
    """`links` are the anchors that the first cells lead to."""
    if not rows:
        return ""
    kinds = ["text" if all(cell.value is None for cell in column) else "number" for column in zip(*rows, strict=True)]
    head = "".join(
        f'<th scope="col" class="{kind}">{html_text(heading)}</th>'
        for heading, kind in zip(headings, kinds, strict=True)
    )
    lines = []
    for i, row in enumerate(rows):
        texts = [f"<b>{html_text(cell.text)}</b>" if cell.bold else html_text(cell.text) for cell in row]
        if links:
            texts[0] = f'<a href="#{links[i]}">{texts[0]}</a>'
        values = ["" if cell.value is None else f' data-value="{float(cell.value)}"' for cell in row]
        cells = (
            f'<td class="{kind}"{value}>{text}</td>' for kind, value, text in zip(kinds, values, texts, strict=True)
        )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{"".join(lines)}</tbody></table></div>'


def html(result: ScenarioResult) -> str:
    return (
        f"<h3>{html_text(standings.title(result))}</h3><p>{html_text(standings.caption(result))}</p>"
        + html_table(*standings.table(result, with_scores=True))
        + "".join(f'<p class="failed">{html_text(note)}</p>' for note in standings.notes(result))
    )


def _latex_text(text: str, figures: bool = False) -> str:
    """Doubled signs are kept from joining into dashes and quotes. Among `figures`, a hyphen is a minus."""
    text = re.sub(r"([-,])(?=\1)", r"\1{}", "".join(_LATEX.get(sign, sign) for sign in printable(text)))
    return re.sub(r"(?<![\w$])-(?=\d)", "$-$", text) if figures else text


def _latex_cell(cell: Cell) -> str:
    text = _latex_text(cell.text, figures=cell.value is not None)
    return rf"\textbf{{{text}}}" if cell.bold else text


def latex(result: ScenarioResult) -> str:
    headings, rows = standings.table(result, with_scores=True)
    notes = _latex_text(" ".join([standings.LEGEND, _BOLD, standings.SCORES, *standings.notes(result)]))
    caption = f"{_latex_text(standings.title(result))}: {_latex_text(standings.caption(result), figures=True)} {notes}"
    lines = [r"% needs \usepackage{booktabs}", r"\begin{table}", r"\centering", rf"\caption{{{caption}}}"]
    lines.append(rf"\smallskip\{'scriptsize' if len(headings) > 6 else 'footnotesize'}\setlength{{\tabcolsep}}{{4pt}}")
    if rows:
        cells = [list(map(_latex_cell, row)) for row in rows]
        head, *body = (" & ".join(row) + r" \\" for row in (map(_latex_text, headings), *cells))
        columns = "".join("l" if heading == "agent" else "r" for heading in headings)
        lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule", *body]
        lines += [r"\bottomrule", r"\end{tabular}"]
    return "\n".join([*lines, r"\end{table}", ""])
