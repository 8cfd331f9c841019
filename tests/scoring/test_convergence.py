"""A long-run estimate converges, or reports that it did not. The references come from `evaluate`."""

import itertools
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest

from tandem_gym import (
    Batched,
    Family,
    InputError,
    Line,
    PressureRule,
    as_line,
    bracket,
    evaluate,
    simulate,
    solve,
)
from tandem_gym.heuristics.estimation import diagnostics
from tandem_gym.heuristics.estimation.totals import Totals
from tandem_gym.heuristics.rules import BucketBrigade, PriorityRule
from tandem_gym.heuristics.simple import GreedyRule, RandomRule
from tandem_gym.oracle.bounds.decomposition import compute_bound
from tests.heuristics.coverage_study import force_large, run_case
from tests.support import DEFAULT_LINE_ID, FACTORY, THREE_STATIONS

DEDICATED = {f"server {index}": f"station {index}" for index in (1, 2, 3)}


@pytest.fixture(autouse=True)
def clear_bounds():
    """A line that is forced to be large is equal to the small one, which must not get its bound."""
    yield
    compute_bound.cache_clear()


def contains_value(interval, value):
    return interval[0] - 1e-9 <= value <= interval[1] + 1e-9


def test_coverage_study_sample(monkeypatch):
    """It has every kind of line and every interface. At 95%, 4 misses of 18 have a probability of 1%."""
    monkeypatch.setattr("tandem_gym.scoring.long_run.MIN_STEPS", 40_000)
    outcomes = [run_case(seed) for seed in range(18)]
    converged = [outcome for outcome in outcomes if outcome.estimate.converged]
    assert len(converged) >= 14
    assert sum(not outcome.is_covered for outcome in outcomes) <= 3
    assert max(outcome.error_in_half_widths for outcome in converged) < 3


def idle_once_blocked(features):
    return np.arange(1, 7) * (1 - features[:, 10:11]).astype(int)


def test_deadlock_after_slow_buffer_fill_scores_zero():
    line = Line(np.diag([5.2, 5, 8, 8, 8, 8]), [300, 10, 10, 10, 10], 1)
    env = gym.make_vec(DEFAULT_LINE_ID, 32, **line.to_dict(), observation="features", action="per_server")
    estimate = simulate(env, Batched(idle_once_blocked), seed=0)
    assert (estimate.ratio, estimate.deadlocks, estimate.converged) == (0, True, True)
    assert "deadlocks" in str(estimate)
    short = simulate(env, Batched(idle_once_blocked), 200_000, seed=0)
    assert (short.converged, short.deadlocks) == (False, False)
    assert short.ratio > 0.9
    assert contains_value(short.interval, 0)


def test_holding_cost_of_slowly_filling_buffer_is_counted():
    line = Line(np.diag([5.05, 5, 10]), [300, 20], 1, holding_cost=0.002)
    large = line.replace(rates=[*line.rates, *[[0] * 3] * 7])
    priorities = DEDICATED | {f"server {index}": [] for index in range(4, 11)}
    estimate = simulate(large, priorities, seed=0)
    assert (large.is_large, estimate.converged) == (True, True)
    assert contains_value(estimate.interval, evaluate(line, DEDICATED).profit)
    assert np.diff(estimate.ratio_interval) <= 0.01


@pytest.mark.parametrize("steps", [3000, 50_000])
def test_interval_covers_unobserved_breakdowns(steps):
    line = Line(np.diag([5, 8, 8]), 5, 1, uptime=7000, downtime=[700, 0, 0])
    exact = evaluate(line, DEDICATED).profit
    for seed in range(8):
        estimate = simulate(force_large(line), DEDICATED, steps, seed)
        assert not estimate.converged
        assert contains_value(estimate.interval, exact)


def test_estimate_is_nan_at_step_limit(monkeypatch):
    monkeypatch.setattr("tandem_gym.scoring.long_run.MIN_STEPS", 1000)
    line = force_large(Line(np.diag([5.2, 5]), 5000, 1))
    estimate = simulate(line, lambda _: [1, 2], seed=0)
    assert not estimate.converged
    assert all(map(math.isnan, [estimate.profit, estimate.ratio, *estimate.loss_by_cell]))
    assert "not converged" in str(estimate)
    assert "nan" not in str(estimate)


def test_unreachable_target_margin_stops_early():
    estimate = simulate("TandemTwelveStations-v0", BucketBrigade(), seed=0, target_margin=1e-7)
    assert (estimate.converged, math.isnan(estimate.profit)) == (False, True)
    assert estimate.steps < 10**6


@pytest.mark.parametrize("kind", ["large", "table", "episodes", "family"])
def test_target_margin_sets_half_width(kind, monkeypatch):
    for name in "_DEFAULT_EPISODIC_STEPS", "_DEFAULT_FAMILY_STEPS":
        monkeypatch.setattr(f"tandem_gym.scoring.simulate.{name}", 4000)
    env, policy, margin = {
        "large": lambda: (force_large(as_line(THREE_STATIONS)), GreedyRule(), 0.0005),
        "table": lambda: (THREE_STATIONS, RandomRule(), 0.0002),
        "episodes": lambda: (
            gym.wrappers.StickyAction(gym.make(DEFAULT_LINE_ID), 0.5),
            solve(DEFAULT_LINE_ID).policy,
            0.002,
        ),
        "family": lambda: (Family(2, 2, 3), GreedyRule(), 0.02),
    }[kind]()
    default, precise = simulate(env, policy, seed=0), simulate(env, policy, seed=0, target_margin=margin)
    assert precise.converged
    assert np.diff(precise.ratio_interval) <= 2 * margin < np.diff(default.ratio_interval)
    limited = simulate(env, policy, 4000, 0, target_margin=margin)
    assert (limited.converged, math.isnan(limited.ratio)) == (False, False)


@pytest.mark.parametrize("margin", [0, 1, -0.1, "0.01", math.nan])
def test_rejects_invalid_target_margin(margin):
    with pytest.raises(ValueError, match="target_margin"):
        simulate(DEFAULT_LINE_ID, [5] * 8, target_margin=margin)


LONG_BUFFER_LINE = as_line(DEFAULT_LINE_ID).replace(buffers=200)
SHORT_RUNS = {
    "optimal": (as_line(THREE_STATIONS), lambda line: solve(line).policy),
    "random, with modes and costs": (as_line(FACTORY).replace(uptime=4), lambda _: RandomRule()),
    "slow": (as_line(THREE_STATIONS), lambda line: mix_with_idling(line, 0.95)),
    "slow to fill": (LONG_BUFFER_LINE, lambda line: [5] * line.n_states),
    "never finishes a job": (LONG_BUFFER_LINE, lambda line: [4] * line.n_states),
    "deadlocks early": (as_line(DEFAULT_LINE_ID), lambda _: [5] * 7 + [0]),
    "deadlocks late": (as_line(DEFAULT_LINE_ID), lambda _: [4, 5, 7, 7, 7, 7, 7, 0]),
    "deadlocks at a cost": (
        as_line(DEFAULT_LINE_ID).replace(holding_cost=0.1),
        lambda _: [4, 5, 7, 7, 7, 7, 7, 0],
    ),
}


def mix_with_idling(line, probability):
    table = (1 - probability) * np.eye(line.n_actions)[solve(line).policy]
    table[:, 0] += probability
    return table


@pytest.mark.parametrize("case", SHORT_RUNS)
def test_short_run_interval_covers_exact_value(case):
    """At a true coverage of 95%, fewer than 10 of 12 has a probability of 2%."""
    line, build_policy = SHORT_RUNS[case]
    policy, steps = build_policy(line), 12_000 if "late" in case or "a cost" in case else 5000
    exact, large = evaluate(line, policy).profit, force_large(line)
    assert (
        sum(contains_value(simulate(large, policy, steps, seed).interval, exact) for seed in range(12)) >= 10
    )


def test_deadlock_with_holding_cost_has_value_of_stopped_line():
    line, table = as_line(DEFAULT_LINE_ID).replace(holding_cost=0.1), np.array([4, 5, 7, 7, 7, 7, 7, 0])
    estimate = simulate(force_large(line), Batched(table.__getitem__), seed=0)
    assert estimate.deadlocks
    assert estimate.profit == pytest.approx(evaluate(line, table).profit)
    assert estimate.loss_by_cell.sum() == pytest.approx(estimate.optimum - estimate.profit)


def test_deadlock_reachable_only_at_start_is_not_converged():
    """From the empty line it stops half of the time. Otherwise it never returns to that state."""
    line = Line([[1, 0, 0], [0, 1, 0], [0, 0, 1]], 3, 1)
    first, second = line.states.T
    stations = np.column_stack([first >= 0, (first > 1) | (second == 0), second > 1]) * [1, 2, 3]
    stations[(first == 2) & (second == 0)] = 0
    table = line.action_index(stations)
    exact = evaluate(line, table).profit
    estimate = simulate(force_large(line), Batched(table.__getitem__), 200_000, 0)
    assert exact > 0.1
    assert (estimate.deadlocks, estimate.converged) == (False, False)
    assert contains_value(estimate.interval, exact)
    assert contains_value(simulate(line, table, 10**6, 0).interval, exact)


def test_single_env_gets_the_total_step_limit_on_multi_cell_line(monkeypatch):
    monkeypatch.setattr("tandem_gym.scoring.long_run.MIN_STEPS", 96)
    env = gym.make("TandemThreeCells-v0")
    env.action_space.seed(0)
    actions = itertools.cycle([env.action_space.sample() for _ in range(997)])
    estimate = simulate(env, lambda _: next(actions), seed=0)
    assert (estimate.converged, estimate.steps) == (False, 256 * 96)


def test_deadlock_reachable_only_during_warm_up_is_not_converged(monkeypatch):
    monkeypatch.setattr("tandem_gym.scoring.long_run._MAX_LIMIT_FACTOR", 4)
    line = Line(np.diag([8, 5, 8]), [150, 3], 1)
    first, second = line.states.T
    stations = np.tile([1, 2, 3], (line.n_states, 1))
    stations[first == 101, 1] = 0
    stations[(first == 100) & (second == 4)] = 0
    table = line.action_index(stations)
    estimate = simulate(force_large(line), Batched(table.__getitem__), seed=0)
    assert (estimate.deadlocks, estimate.converged) == (False, False)
    assert contains_value(estimate.interval, evaluate(line, table).profit)


def test_detects_deadlock_with_breakdowns():
    line = force_large(Line(np.diag([5.2, 5, 8]), 3, 1, uptime=150, downtime=[0, 0, 15]))
    assert simulate(line, Batched(np.zeros_like), seed=0).deadlocks


def test_convergence_requires_observed_breakdowns():
    line = Line(np.diag([5, 8, 8]), 40, 1, uptime=7000, downtime=[0, 0, 20])
    estimate = simulate(force_large(line), DEDICATED, 200_000, 1, target_margin=0.005)
    assert not estimate.converged


def test_kept_time_limit_matches_reference_loop():
    def add_clock(env):
        return gym.wrappers.TimeAwareObservation(env)

    def work_early(observations):
        return np.arange(1, 7) * (observations[:, -1:] < 30)

    arguments = Line(np.diag([5] * 6), 30, 1).to_dict() | {"observation": "features", "action": "per_server"}
    env = gym.make_vec(DEFAULT_LINE_ID, 4, "sync", wrappers=[add_clock], max_episode_steps=100, **arguments)
    estimate = simulate(env, Batched(work_early), 8000, 0, confidence=0.999)
    observations, total = env.reset(seed=1)[0], 0
    for _ in range(101 * 40):
        observations, rewards, *_ = env.step(work_early(observations))
        total += rewards.sum()
    assert (estimate.horizon, estimate.steps, estimate.n_episodes) == ("episodes", 8000, 80)
    assert contains_value(estimate.interval, total / 16_000 * estimate.line.uniformization)


def test_slow_policy_and_long_repair_are_not_deadlocks():
    line = as_line(THREE_STATIONS)
    table = mix_with_idling(line, 0.998)
    failing = Line(np.diag([5, 8, 8]), 2, 1, uptime=100, downtime=[100, 0, 0])
    for seed in range(6):
        assert not any(simulate(line, table, steps, seed).deadlocks for steps in (2000, 10**6))
        assert not simulate(force_large(failing), DEDICATED, 20_000, seed).deadlocks


def test_split_r_hat_matches_raw_draws():
    draws = np.random.default_rng(0).normal(size=(2, 16, 50, 1)) + np.linspace(0, 2, 16)[:, None, None]
    totals = Totals(*[np.zeros((2, 16, 1))] * len(Totals._fields))._replace(
        steps=np.full((2, 16, 1), 50),
        levels=draws.sum(axis=2),
        level_squares=(draws**2).sum(axis=2),
        statuses=np.zeros((2, 16, 4)),
    )
    assert diagnostics.compute_r_hat(totals) == pytest.approx(np.sqrt(draws.var() / draws.var(axis=2).mean()))


@pytest.mark.parametrize("heuristic", [PressureRule(1, 0.5, 0, 0.6), BucketBrigade(), RandomRule()], ids=type)
def test_compiled_loop_matches_exact_reward_and_station_times(heuristic):
    line = as_line(FACTORY)
    exact = evaluate(line, heuristic.table_for(force_large(line)))
    estimate = simulate(force_large(line), heuristic, seed=0, confidence=0.999)
    assert contains_value(estimate.interval, exact.profit)
    assert estimate.wip == pytest.approx(exact.wip, rel=0.02)
    is_blocked = line.blocked & ~line.down
    expected = {
        "down": line.down,
        "blocked": is_blocked,
        "starved": ~(line.can_work | line.down | is_blocked),
    }
    for status, flags in expected.items():
        assert estimate.time_by_station[status] == pytest.approx(exact.occupancy @ flags, abs=0.015)


def test_short_setups_do_not_slow_simulation():
    line = Line([[5, 4, 0], [0, 3, 6]], 3, 0.8, setup_time=1e-6)
    heuristic = PriorityRule({"server 1": ["2", "1"], "server 2": ["3", "2"]})
    estimate = simulate(force_large(line), heuristic, seed=0, confidence=0.999)
    assert estimate.converged
    assert estimate.steps > 10**10
    assert contains_value(estimate.interval, evaluate(line.replace(setup_time=0), heuristic).profit)


@pytest.mark.parametrize("steps", [2000, 2_000_000])
def test_losses_by_cell_sum_to_total(steps):
    rates = np.kron(np.eye(3), np.full((2, 4), 5))
    line = Line(rates, [3, 3, 3, 8] * 2 + [3] * 3, 0.6, holding_cost=0.01)
    estimate = simulate(line, GreedyRule(), steps, 0)
    assert len(estimate.loss_by_cell) == len(compute_bound(line).cells) > 1
    link_costs = bracket(line).high - estimate.profit - estimate.loss_by_cell.sum()
    assert 0 < link_costs < 0.01 * 2 * 10
    assert all(word in str(estimate) for word in ("cell", "working", "starved", "blocked", "down"))
    assert str(pickle.loads(pickle.dumps(estimate))) == str(estimate)


@pytest.mark.parametrize("form", ["table", "function with memory", "large"])
def test_max_wip_score_matches_evaluate(form, monkeypatch, force_large):
    monkeypatch.setattr("tandem_gym.scoring.long_run.MIN_STEPS", 50_000)
    env, table = gym.make(DEFAULT_LINE_ID, max_wip=1.5), solve(DEFAULT_LINE_ID).policy
    exact = evaluate(env, table)
    expected = exact.ratio
    if form == "large":
        force_large()
        expected = exact.profit / compute_bound(exact.line).high * 1.5 / exact.wip
    estimate = simulate(
        env, make_stateful_policy(table, []) if form == "function with memory" else table, seed=0
    )
    assert expected < 0.6
    assert contains_value(estimate.ratio_interval, expected)
    assert estimate.ratio == pytest.approx(expected, abs=0.01)


def test_rejects_max_wip_if_observations_need_the_time_limit():
    env = gym.wrappers.TimeAwareObservation(
        gym.make(DEFAULT_LINE_ID, 100, observation="features", max_wip=1.5)
    )
    with pytest.raises(InputError, match="max_wip"):
        simulate(env, lambda _: 5, 2000, 0)


def make_stateful_policy(table, history):
    def act(state):
        history[:] = [state]
        return table[state]

    return act
