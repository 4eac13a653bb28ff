"""The report's baseline, text and figure, its refusals, and `rmab explain`."""

import dataclasses
import io
import pickle
import sys
from functools import cached_property

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import make, refusal, run

from baselines import NotApplicableError, explain, relax
from baselines.explanation import baseline
from rmab_envs import SCENARIOS
from rmab_envs.registry import make_model
from rmab_envs.tabular import TabularModel

ARGUMENTS = SCENARIOS["Tabular-v0"].arguments


def never(obs):
    raise AssertionError("nothing may be played")


@pytest.fixture(scope="module")
def report():
    return explain("llf", "EVChargingPeak-v0", name="$x^$ <b>\x1b")


def test_the_best_baseline_is_shown_on_the_same_episodes(report):
    assert report.baseline == "lagrangian-smoothed"
    own = explain(report.baseline, "EVChargingPeak-v0", baseline=None)
    np.testing.assert_allclose(report.by_step["baseline_regret"], own.by_step["regret"])
    np.testing.assert_allclose(report.by_state["baseline_regret"], own.by_state["regret"][report.by_state.index])
    assert "baseline_regret" not in own.by_cause
    assert "baseline" not in str(own)


def test_the_baseline_is_played_on_first_use_and_remembered(monkeypatch):
    requests, played = [], baseline._played
    monkeypatch.setattr(baseline, "_played", lambda *given: requests.append(given[1]) or played(*given))
    model = make_model("Engagement-v0")
    first, second, other = (explain("random", model, 20, seed) for seed in (0, 0, 20))
    assert first.gap > 0
    assert not requests
    assert first.baseline_gap == second.baseline_gap != other.baseline_gap
    assert [request.seed for request in requests] == [0, 20]


def test_a_report_survives_pickling_and_writes_to_its_tables(report):
    before = str(report)
    for table in (report.by_step, report.by_state, report.by_cause):
        table.loc[:, "regret"] = 0.0
    assert str(report) == str(pickle.loads(pickle.dumps(report))) == before


def test_a_name_stays_text(report):
    assert "\x1b" not in str(report)
    assert "<b>" not in report._repr_html_()
    figure, file = report.plot(), io.BytesIO()
    figure.savefig(file, format="pdf")
    assert file.getvalue().startswith(b"%PDF")
    assert len(figure.axes) == 3


@pytest.mark.parametrize("by", [None, "state", "cause"])
def test_a_panel_is_drawn_on_given_axes(report, by):
    figure = Figure()
    ax, other = figure.subplots(2)
    assert report.plot(ax, by) is figure
    drawn = sum(bar.get_width() if by else bar.get_height() for bar in ax.patches)
    assert drawn == pytest.approx(report.by_state["regret"].head(8).sum() if by == "state" else report.gap)
    assert not other.has_data()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("episodes", [1, 2, 50])
def test_an_agent_without_regret(episodes):
    report = explain("optimal", "CapacityServerScenario1-v0", episodes)
    assert "no regret" in str(report)
    assert "nan" not in str(report)
    assert report.by_step["share"].isna().all()
    report.plot().savefig(io.BytesIO(), format="png")


def test_features_may_have_any_names():
    size = len(ARGUMENTS["R0"])
    model = make_model("Tabular-v0", features={"kind": np.arange(size) * 10, "regret": np.arange(size) + 0.5})
    report = explain("random", model, baseline=None)
    assert report.by_state["regret"].sum() == pytest.approx(report.gap)
    assert report.by_state.loc["feature_kind 10, regret 1.5", "feature_regret"] == 1.5


def test_a_model_may_name_its_states():
    class Named(TabularModel):
        @property
        def state_features(self):
            return {"mood": ["$calm^$"] + ["cross"] * (self.n_states - 1)}

    report = explain("random", Named(**ARGUMENTS), baseline=None)
    assert report.by_state.loc["state 1, mood cross", "mood"] == "cross"
    report.plot().savefig(io.BytesIO(), format="png")


@pytest.mark.parametrize("features", [{"age": [1]}, [1, 2, 3], {1: [1, 2, 3]}, {"age": None}])
def test_wrong_features_are_refused(features):
    model = type("Named", (TabularModel,), {"state_features": features})(**ARGUMENTS)
    for call in (relax, lambda model: explain(never, model)):
        with pytest.raises(ValueError, match=r"Named\.state_features"):
            call(model)


def test_a_description_that_does_not_match_the_kernels_gets_a_warning():
    class Wrong(TabularModel):
        @cached_property
        def bandit(self):
            right = make_model("Tabular-v0").bandit
            return dataclasses.replace(right, rewards=right.rewards + 1)

    with pytest.warns(UserWarning, match="regrets do not match the returns"):
        explain("random", Wrong(**ARGUMENTS), baseline=None)


@pytest.mark.parametrize(
    ("id", "arguments", "reason"),
    [
        ("ServiceDeferral-v0", {}, "no arms"),
        ("DeadlineSchedulingPoisson-v0", {}, "Poisson arrivals couple"),
        ("TaskQueue-v0", {"passive": [[0, 1], [1, 0]], "active": np.eye(2), "horizon": 1200}, "beliefs still move"),
    ],
)
def test_arms_that_are_not_described_exactly_are_refused(id, arguments, reason):
    with pytest.raises(NotApplicableError, match=f"cannot be explained here.*{reason}"):
        explain(never, make_model(id, **arguments))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"episodes": 0}, "episodes"),
        ({"seed": -1}, "seed"),
        ({"baseline": "whitle"}, "whittle"),
        ({"baseline": "edf"}, "does not fit"),
        ({"baseline": never}, "baseline"),
        ({"num_threads": 0}, "num_threads"),
        ({"name": 3}, "name"),
        ({"agent": []}, "not empty"),
        ({"agent": [never, 3]}, "agent"),
        ({"agent": ["random", "myopic"]}, "one agent's training seeds"),
    ],
)
def test_bad_input_is_refused_before_any_play(arguments, message):
    with pytest.raises(ValueError, match=message):
        explain(**{"agent": never, "env": "Restart-v0", **arguments})


def test_a_step_limit_is_refused_only_if_it_cuts_episodes_short():
    with pytest.raises(ValueError, match="set horizon instead"):
        explain(never, make("EVCharging-v0", max_episode_steps=5))
    limited, free = (explain("edf", make("EVCharging-v0", max_episode_steps=limit), 20) for limit in (24, None))
    assert limited.gap == free.gap


def test_the_command_prints_the_report_and_draws_it(capsys, tmp_path):
    flags = ["--set", "n_arms=6", "--episodes", 40, "--seed", 3, "--baseline", "myopic", "--plot", tmp_path / "gap.pdf"]
    printed = run(capsys, "explain", "Engagement", "--agent", "random", *flags)
    assert str(explain("random", make_model("Engagement", n_arms=6), 40, 3, baseline="myopic")) in printed
    assert (tmp_path / "gap.pdf").read_bytes().startswith(b"%PDF")


def test_the_command_averages_the_seeds_of_a_name(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "explained", raising=False)
    rules = [f"def {name}(env):\n    return baselines.make_agent({name!r}, env)\n" for name in ("edf", "llf")]
    (tmp_path / "explained.py").write_text("import baselines\n" + "".join(rules))
    agents = "mine=explained:edf,mine=explained:llf"
    printed = run(capsys, "explain", "EVChargingPeak", "--agent", agents, "--baseline", "none")
    mean = np.mean([explain(name, "EVChargingPeak").gap for name in ("edf", "llf")])
    assert "mine: 200 episodes from seed 0, averaged over 2 training seeds" in printed
    assert f"is {mean:.2f} " in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ServiceDeferral", "--agent", "optimal"], "no arms"),
        (["EVCharging", "--agent", "edf,llf"], "one agent"),
        (["EVCharging", "--agent", "runs/*.zip"], "runs/*.zip"),
        (["EVCharging", "--agent", "edf", "--plot", "gap.doc"], "format"),
        (["EVCharging", "--agent", "edf", "--episodes", "0"], "--episodes"),
        (["EVCharging"], "--agent"),
    ],
)
def test_the_command_refuses_in_one_line(capsys, arguments, message):
    assert message in refusal(capsys, "explain", *arguments)


def test_a_skipped_state_that_ties_with_the_multiplier_is_named():
    model = make_model("EVCharging")

    def skipping(obs):
        fields = model.split(obs)
        skipped = (np.rint(fields["lead"] * model.max_lead) == 1) & (np.rint(fields["work"] * model.max_work) == 1)
        return np.where(skipped, -1, 1 - fields["lead"] + 2 * fields["work"])

    assert "least often served:\n  lead 1, work 1: served in 0%" in str(explain(skipping, model, 30))
