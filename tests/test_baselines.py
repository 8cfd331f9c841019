import csv
import math
import re
from dataclasses import replace

import pytest

from scripts.make_tables import (
    AGENT_INPUTS,
    FAMILY,
    LONG_BUDGET_AGENT,
    MODEL_BASED,
    PAGES,
    format_cell,
    group_by_env_and_agent,
    is_compatible,
    refresh_tables,
)
from tandem_gym import LARGE_IDS, MULTI_CELL_IDS
from tandem_gym.agents.registry import AGENTS, HEURISTICS
from tandem_gym.experiments import Experiment, published_runs, read_experiment, summarize
from tandem_gym.experiments.core_suite import CORE_IDS, HARD_IDS, on_core_suite, on_hard_suite, on_large_suite
from tandem_gym.experiments.execution import execute_run
from tandem_gym.experiments.plan import plan_runs
from tandem_gym.experiments.statistics import group_by
from tests.support import DEFAULT_LINE_ID, FACTORY, ROOT, SIX_STATIONS, THREE_STATIONS, run_script

BASELINES = ROOT / "baselines"
WALK = "TandemLongWalk-v0"
MODEL_FREE = set(AGENT_INPUTS) - {*HEURISTICS, *MODEL_BASED}
Q_LEARNERS = "differential-q", "rvi-q", "q-learning"
# No constant action scores above 0.74 on the scripts' lines, and an untrained network rarely does.
MIN_SCORE = 0.9


@pytest.fixture(scope="module")
def runs():
    return published_runs()


@pytest.fixture(scope="module")
def plan():
    return plan_runs(read_experiment(BASELINES / "published.toml"))


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("ppo", 150_000),
        ("torch_ppo", 500_000),
        ("dqn", 200_000),
        ("jax_seeds", 200_000),
        ("differential_q", 40_000),
        ("own_agent", 20_000),
    ],
)
def test_scripts_learn(name, steps, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    out = run_script(BASELINES / f"{name}.py", steps)
    scores = re.findall(r"normalized score of (\d\.\d+)", out)
    assert len(scores) == (3 if name in ("own_agent", "jax_seeds") else 1)
    assert min(map(float, scores)) > MIN_SCORE


def test_lagrangian_script_learns_under_constraint():
    out = run_script(BASELINES / "lagrangian_q.py", 4_000_000)
    assert float(re.search(r"(?:score of|scores) (\d\.\d+)", out)[1]) > MIN_SCORE


@pytest.mark.parametrize(
    ("name", "steps", "line_count"), [("off_policy_evaluation", 10_000, 7), ("offline_q", 1_000_000, 5)]
)
def test_offline_script_output_matches_docs(name, steps, line_count):
    out = run_script(BASELINES / f"{name}.py", steps).strip()
    assert len(out.splitlines()) == line_count
    assert out in (ROOT / "docs" / "offline.md").read_text("utf-8")


def test_planted_bugs_output_matches_docs():
    out = run_script(BASELINES / "planted_bugs.py").strip()
    assert len(out.splitlines()) == 5
    assert out in (ROOT / "docs" / "debugging.md").read_text("utf-8")


def test_published_experiment_includes_suites(plan):
    agents = [agent for agent in AGENTS if agent not in ("decomposition", "jax-ppo")]  # For multi-cell lines.
    assert set(agents) - set(AGENT_INPUTS) == {"recurrent-ppo"}
    core_agents = [agent for agent in agents if agent not in ("shared-ppo", "recurrent-ppo")]
    hard = [agent for agent in core_agents if agent not in ("psrl", "ucrl2")]
    unmasked = "ppo", "average-ppo", "a2c", "recurrent-ppo"
    large = [agent for agent in agents if agent not in unmasked and is_compatible(agent, LARGE_IDS[0])]
    suites = [
        on_core_suite(Experiment(agents=core_agents)),
        on_hard_suite(Experiment(agents=hard)),
        on_large_suite(Experiment(agents=large)),
        Experiment([SIX_STATIONS, *HARD_IDS], ["shared-ppo"], seeds=5, steps=2_000_000),
    ]
    assert {run.key for run in plan_runs(suites)} <= {run.key for run in plan}
    multi_cell = {*HEURISTICS, "maskable-ppo", "shared-ppo", "jax-ppo"} - {"fixed"}
    expected = {(agent, seed) for agent in multi_cell for seed in range(5)}
    expected |= {(LONG_BUDGET_AGENT, seed) for seed in range(3)}
    for env in MULTI_CELL_IDS:
        assert {(run.agent.name, run.seed) for run in plan if run.env == env} == expected


def test_published_runs_match_plan_and_csv(runs, plan):
    assert [(run.env, run.agent, run.seed, run.steps, run.settings, run.options) for run in runs] == [
        (run.env, run.agent.name, run.seed, run.steps, run.settings, run.options) for run in plan
    ]
    with (BASELINES / "published.csv").open(encoding="utf-8") as file:
        ratios = [float(row["ratio"] or "nan") for row in csv.DictReader(file)]
    assert ratios == pytest.approx([run.ratio for run in runs], rel=0, abs=0, nan_ok=True)


def test_published_runs_reproduce(runs, plan):
    published = group_by_env_and_agent(runs)
    for spec in plan:
        name = spec.agent.name
        if (
            spec.env in (THREE_STATIONS, "TandemOneServer-v0")
            and name in ("greedy", *Q_LEARNERS)
            and spec.seed == 1
        ):
            assert execute_run(spec).result["ratio"] == pytest.approx(
                published[spec.env, name][1].ratio, abs=1e-9
            )


@pytest.mark.parametrize("page", PAGES)
def test_doc_tables_match_published_runs(page, runs):
    text = (ROOT / page).read_text("utf-8")
    assert "<!-- table: " in text
    assert refresh_tables(text, runs) == text


def test_table_cell_shows_range_and_deadlocks(runs):
    template = next(run for run in runs if run.env == DEFAULT_LINE_ID)
    deadlocked, low, high = (
        replace(template, ratio=ratio, deadlocks=not ratio) for ratio in (0, 0.5, 0.99999)
    )
    assert format_cell([low, low]) == "0.500"
    assert format_cell([deadlocked, deadlocked]) == "deadlocks"
    assert (
        format_cell([high, deadlocked, low])
        == "0.500<br><sub>0.000 to 0.999</sub><br><sub>deadlocks in 1 of 3</sub>"
    )


def test_table_cell_shows_no_mean_that_includes_an_unconverged_run(runs):
    template = next(run for run in runs if run.env == MULTI_CELL_IDS[0] and run.converged)
    low, high = (replace(template, ratio=ratio, interval=(ratio, ratio)) for ratio in (0.5, 0.7))
    unconverged = replace(template, ratio=math.nan, interval=(-2, 1), converged=False)
    assert format_cell([low, high, unconverged]) == "≈0.500 to 0.700†<br><sub>1 not converged</sub>"
    assert format_cell([low, low, low, high, unconverged]).startswith("≈0.500†<br><sub>0.500 to 0.700")


@pytest.fixture(scope="module")
def scores(runs):
    """Normalized scores by task and agent."""
    return {
        env: {summary.agent: summary.share for summary in summarize(group)}
        for env, group in group_by(runs, lambda run: run.env).items()
    }


def get_best_score(scores, agents):
    return max(score for agent, score in scores.items() if agent in agents)


def test_documented_claims_on_core_suite(scores):
    for env in set(CORE_IDS) - {FAMILY}:
        assert (get_best_score(scores[env], MODEL_FREE) > 0.99) == (env not in (SIX_STATIONS, FACTORY))
    assert get_best_score(scores[SIX_STATIONS], MODEL_FREE) < scores[SIX_STATIONS]["priced-rule"]
    assert min(scores[env]["certainty-equivalent"] for env in (*HARD_IDS, FACTORY, SIX_STATIONS)) > 0.999


def test_documented_claims_on_hard_suite(scores):
    assert [round(100 * (1 - get_best_score(scores[env], HEURISTICS))) for env in HARD_IDS] == [16, 11, 11]
    above_heuristic = {agent for agent in MODEL_FREE if scores[WALK][agent] > scores[WALK]["tuned-rule"]}
    assert above_heuristic == {"maskable-ppo", "shared-ppo"}
    assert get_best_score(scores[WALK], MODEL_FREE) < 0.93
    assert get_best_score(scores["TandemLean-v0"], MODEL_FREE) > 0.99


def test_documented_claims_on_large_suite(scores):
    for env in LARGE_IDS:
        assert scores[env]["priced-rule"] == get_best_score(scores[env], AGENTS) > 0.986
    zones = scores["TandemZones-v0"]
    assert 0.001 < zones[LONG_BUDGET_AGENT] - zones["priced-rule"] < 0.005
    assert zones[LONG_BUDGET_AGENT] > 0.99
    gaps = [scores[env]["priced-rule"] - scores[env]["shared-ppo"] for env in LARGE_IDS]
    assert max(gaps[0], gaps[2]) < 0.01 < gaps[1]
    assert 0 <= zones["jax-ppo"] - zones["shared-ppo"] < 0.01
    gap_ratios = [(1 - scores[env]["maskable-ppo"]) / (1 - scores[env]["shared-ppo"]) for env in LARGE_IDS]
    assert (round(min(gap_ratios)), round(max(gap_ratios))) == (3, 6)


def test_documented_claims_on_multi_cell_suite(scores, runs):
    groups = group_by_env_and_agent(runs)

    def list_margins(env, agent):
        """List each converged run's score minus that of `tuned-rule`."""
        return [run.ratio - scores[env]["tuned-rule"] for run in groups[env, agent] if run.converged]

    three_cells, batch_cells, eight_cells = MULTI_CELL_IDS
    assert min(scores[env]["decomposition"] for env in MULTI_CELL_IDS) > 0.99
    assert min(list_margins(three_cells, "jax-ppo")) > 0
    assert scores[batch_cells]["jax-ppo"] == pytest.approx(scores[batch_cells]["tuned-rule"], abs=0.01)
    for env in three_cells, batch_cells:
        assert min(list_margins(env, LONG_BUDGET_AGENT)) > 0
    for agent in "maskable-ppo", "shared-ppo", "jax-ppo", LONG_BUDGET_AGENT:
        assert max(list_margins(eight_cells, agent)) < 0
    assert max(run.ratio for run in runs if run.env in MULTI_CELL_IDS and run.steps and run.converged) < 0.9


def test_documented_claims_on_families(scores):
    for family in FAMILY, "TandemFourStationsFamily-v0":
        on_family = scores[family]
        assert (
            get_best_score(on_family, MODEL_FREE - {"team-ppo"}) < on_family["greedy"] < on_family["team-ppo"]
        )
    assert get_best_score(scores[FAMILY], HEURISTICS) < scores[FAMILY]["team-ppo"]
    assert scores[FAMILY]["recurrent-ppo"] < scores[FAMILY]["ppo[context=hidden]"]
