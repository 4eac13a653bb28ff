"""Rounds results to the digits that their tables need, so that a compressed file of them is small."""

import math
from dataclasses import replace

import numpy as np

from baselines.compare import tables
from baselines.compare.entries import Run
from baselines.compare.results import Results, ScenarioResult
from baselines.evaluation.adjustment import Sample, adjusted

FEWEST_DIGITS = 6  # significant digits of a run's largest return. Merging allows for this much rounding.
_MOST_DIGITS = 12  # past this, rounding saves little


def _sample(run: Run) -> Sample:
    return Sample(run.returns[None], None if run.luck is None else run.luck[None])


def _rounded_run(run: Run, digits: int) -> Run:
    """The run with so many significant digits, or the run as it is if rounding would distort it."""
    largest = np.abs(run.returns).max()
    if not largest:
        return run
    places = digits - 1 - math.floor(math.log10(largest))
    if adjusted(run.returns, run.luck).stderr < 10.0**-places:
        return run  # its mean is all but exact, as an optimal policy's is, and rounding would blur that
    luck = None if run.luck is None else run.luck.round(places)
    candidate = replace(run, returns=run.returns.round(places), luck=luck)
    # After a merge, an agent that plays exactly as this one must not differ from it significantly.
    shift = _sample(candidate).less(_sample(run))
    return candidate if shift.low <= 0 <= shift.high else run


def _rounded_scenario(result: ScenarioResult) -> ScenarioResult:
    table = tables.markdown(result)
    for digits in range(FEWEST_DIGITS, _MOST_DIGITS + 1):
        entries = [replace(entry, runs=[_rounded_run(run, digits) for run in entry.runs]) for entry in result.entries]
        candidate = replace(result, entries=entries)
        if tables.markdown(candidate) == table:
            return candidate
    return result


def rounded(results: Results) -> Results:
    """The results with their returns and luck rounded. Each scenario keeps all the digits that its table needs."""
    return replace(results, scenarios=[_rounded_scenario(result) for result in results.scenarios])
