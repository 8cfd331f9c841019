"""The manual's general claims, on random lines. Those about formulas and proofs are in tests/oracle."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from tandem_gym import (
    Line,
    bracket,
    evaluate,
    generate_multi_cell_line,
    hardness,
    model_arrays,
    simulate,
    solve,
)
from tandem_gym.heuristics.simple import make_fixed_policy
from tandem_gym.model.cells import extract_cell, find_cells
from tandem_gym.model.encodings import Encoding
from tandem_gym.oracle.bounds.decomposition import compute_bound_for_cells
from tests.support import factory_lines, lines

few_examples = settings(max_examples=30)


def make_random_policy(line, seed):
    return np.random.default_rng(seed).dirichlet(np.ones(line.n_actions), line.n_states)


def test_greedy_is_suboptimal_without_dominant_server():
    assert hardness(Line([[9, 1], [8, 2]], 5, 0.9)).greedy_ratio == pytest.approx(0.916, abs=5e-4)


@given(lines())
def test_mask_keeps_optimal_action_on_basic_line(line):
    solution = solve(line)
    masks = Encoding(line).get_masks(np.arange(line.n_states))
    assert np.where(masks, solution.gaps, np.inf).min(axis=1).max() <= 1e-8 * solution.profit


@few_examples
@given(lines() | factory_lines(), st.integers(0, 99))
def test_average_reward_is_independent_of_uniformization(line, seed):
    faster = line.replace(uniformization=3 * line.uniformization)
    policy = make_random_policy(line, seed)
    assert evaluate(faster, policy).profit == pytest.approx(evaluate(line, policy).profit)
    assert solve(faster).profit == pytest.approx(solve(line).profit)


@few_examples
@given(lines() | factory_lines(), st.integers(0, 99))
def test_two_regrets_differ_by_at_most_the_bias_span(line, seed):
    solution, policy = solve(line), make_random_policy(line, seed)
    transitions, rewards, q = model_arrays(line)
    visits, difference = np.eye(line.n_states)[0], 0
    for _ in range(200):
        pairs = visits[:, None] * policy
        reward_regret = solution.profit / q - (pairs * rewards).sum()
        difference += reward_regret - (pairs * solution.gaps).sum() / q
        assert abs(difference) <= np.ptp(solution.bias) + 1e-6
        visits = pairs.ravel() @ transitions


@few_examples
@given(lines() | factory_lines(), st.integers(0, 99))
def test_losses_sum_to_optimality_gap(line, seed):
    score = evaluate(line, make_random_policy(line, seed))
    assert score.losses.sum() == pytest.approx(score.optimum - score.profit, abs=1e-7)


@few_examples
@given(lines(stations=(3, 4), servers=(1, 2)))
def test_fixed_assignment_of_too_few_servers_deadlocks(line):
    assert evaluate(line, make_fixed_policy(line)).deadlocks


@settings(max_examples=10)
@given(lines(), st.integers(5, 50))
def test_optimal_policy_scores_one_in_episodes_of_any_length(line, length):
    env = gym.make("TandemLine-v0", **line.to_dict(), max_episode_steps=length)
    policy = solve(line).policy
    # A frame-stacked policy has no exact score, so it is estimated from rollouts.
    stacked = gym.wrappers.FrameStackObservation(env, 2)
    estimate = simulate(stacked, lambda frames: policy[frames[-1]], steps=200, seed=0)
    assert (estimate.horizon, estimate.ratio) == ("episodes", pytest.approx(1))


def test_bound_is_looser_with_more_servers_and_with_smaller_buffers():
    generator = np.random.default_rng(0)

    def compute_median_tightness(n_servers, n_stations, buffers):
        sampled_lines = [
            Line(generator.integers(1, 10, (n_servers, n_stations)), buffers, 0.7) for _ in range(15)
        ]
        return np.median([solve(line).profit / bracket(line).capacity for line in sampled_lines])

    assert compute_median_tightness(2, 4, buffers=3) > 0.99
    assert compute_median_tightness(4, 4, buffers=3) < 0.95
    assert compute_median_tightness(2, 4, buffers=0) == pytest.approx(0.9, abs=0.03)
    assert compute_median_tightness(3, 6, buffers=0) == pytest.approx(0.9, abs=0.03)


def compute_drift(line, values):
    transitions, rewards, q = model_arrays(line)
    return q * (rewards + (transitions @ values).reshape(rewards.shape) - values[:, None])


@few_examples
@given(lines() | factory_lines())
def test_bias_solves_bellman_equation_and_defines_action_gaps(line):
    solution = solve(line)
    drift = compute_drift(line, solution.bias)
    assert drift.max(axis=1) == pytest.approx(solution.profit, abs=1e-6)
    assert solution.gaps == pytest.approx(solution.profit - drift, abs=1e-6)


@few_examples
@given(lines() | factory_lines(), st.integers(0, 99))
def test_drift_of_any_value_function_bounds_average_reward(line, seed):
    solution = solve(line)
    drift = compute_drift(line, solution.bias + np.random.default_rng(seed).normal(0, 0.01, line.n_states))
    greedy_profit = evaluate(line, drift.argmax(axis=1)).profit
    assert drift.max(axis=1).min() - 1e-8 <= greedy_profit <= solution.profit + 1e-8 <= drift.max() + 2e-8


@few_examples
@given(lines(alphas=(0.4, 0.7, 1)))
def test_skill_mask_keeps_optimal_action_without_synergy(line):
    solution = solve(line)
    masks = Encoding(line, mask_unskilled=True).get_masks(np.arange(line.n_states))
    assert np.where(masks, solution.gaps, np.inf).min(axis=1).max() <= 1e-8 * solution.profit


@settings(max_examples=10)
@given(lines(stations=(2, 2)))
def test_optimum_approaches_capacity_with_large_buffers(line):
    assert solve(line.replace(buffers=400)).profit == pytest.approx(bracket(line).capacity, rel=0.01)


def build_two_cells(rates, holding_cost):
    """Build two cells of one server and two stations each."""
    table = [[*rates[:2], 0, 0], [0, 0, *rates[2:]]]
    return Line(table, 2, 0.7, setup_time=0.5, holding_cost=holding_cost)


def compute_cell_bound(line):
    return compute_bound_for_cells(line, find_cells(line))


cell_rates = st.lists(st.integers(2, 9), min_size=4, max_size=4)


@few_examples
@given(cell_rates)
def test_bound_ignores_size_and_cost_of_link_buffers(rates):
    line = build_two_cells(rates, [0.02, 0, 0.02])
    changed = line.replace(buffers=[2, 30, 2], holding_cost=[0.02, 0.1, 0.02])
    assert compute_cell_bound(changed).high == pytest.approx(compute_cell_bound(line).high, rel=1e-9)


@few_examples
@given(cell_rates)
def test_slowest_cell_has_highest_price_without_holding_costs(rates):
    line = build_two_cells(rates, 0)
    throughputs = [solve(extract_cell(line, cell)).throughput for cell in find_cells(line)]
    assume(np.ptp(throughputs) > 1e-3)
    assert compute_cell_bound(line).cell_prices.argmax() == np.argmin(throughputs)


def test_holding_cost_can_give_faster_cell_the_highest_price():
    assert compute_cell_bound(build_two_cells([4, 4, 4.1, 4.1], [0, 0, 0.3])).cell_prices.argmax() == 1


@pytest.mark.parametrize("seed", range(3))
def test_feature_counts_of_generated_lines(seed):
    sampled_lines = [generate_multi_cell_line(cell_count, seed) for cell_count in (5, 40)]
    envs = [gym.make("TandemThreeCells-v0", **line.to_dict()) for line in sampled_lines]
    assert [env.observation_space.shape for env in envs] == [(257,), (13_277,)]
