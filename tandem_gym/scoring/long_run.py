"""Estimates a policy's long-run average reward, by stepping the env with its time limits disabled."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from tandem_gym.errors import InputError
from tandem_gym.heuristics.estimation.estimator import Sampler, StoppingRule, estimate_long_run, find_bound
from tandem_gym.heuristics.estimation.simulator import choose_replica_count, estimate_heuristic
from tandem_gym.heuristics.estimation.totals import Accumulator, Transitions
from tandem_gym.heuristics.rules import Heuristic
from tandem_gym.intervals import compute_confidence_interval
from tandem_gym.model import Line
from tandem_gym.model.states import decode_actions, get_rows
from tandem_gym.scoring.env_adapters.env import StepBatch, concatenate_steps
from tandem_gym.scoring.episodes import choose_num_envs, collect_notes, start_rollout
from tandem_gym.scoring.estimate import Estimate, build_estimate
from tandem_gym.scoring.logit_rollout import build_logit_sampler
from tandem_gym.scoring.policy_adapters.sb3_model import ModelAdapter
from tandem_gym.scoring.rollout import Rollout, roll_out
from tandem_gym.scoring.setup import Setup

MIN_STEPS = 200_000
# The step limit in multiples of `MIN_STEPS`: per sub-environment, and in total.
_LIMIT_FACTOR, _MAX_LIMIT_FACTOR = 8, 256
_NUM_ENVS, _BATCH_SIZE = 32, 4096


def estimate_continuing(
    setup: Setup,
    steps: int | None,
    seed: int,
    confidence: float = 0.95,
    target_margin: float | None = None,
    num_envs: int | None = None,
) -> Estimate:
    """Estimate the continuing task's value. `num_envs` applies unless the setup has a vector env."""
    line, heuristic = setup.lines[0], setup.policies[0]
    if isinstance(heuristic, Heuristic) and setup.env is None and not setup.is_team:
        run = estimate_heuristic(
            line, heuristic, steps, seed, target_margin=target_margin, confidence=confidence
        )
        return build_estimate(run, line, confidence, max_wip=setup.max_wip, notes=setup.notes)
    default_count = _NUM_ENVS if steps is None else choose_replica_count(line, steps, _NUM_ENVS)
    num_envs = choose_num_envs(setup, num_envs or default_count)
    episode_count = 0
    continuing = replace(setup, time_limit=None, overrides_time_limit=True)
    with continuing.open_rollout(num_envs, seed) as (env, policy):
        env.num_envs = min(env.num_envs, num_envs)
        results = roll_out(env, policy, generator := start_rollout(setup, env, policy, seed))
        batch_steps = max(_BATCH_SIZE // env.num_envs, 1)

        def run_steps(step_count: int) -> Iterator[Transitions]:
            nonlocal episode_count
            for remaining in range(step_count, 0, -batch_steps):
                batches, episode_starts = zip(*islice(results, min(remaining, batch_steps)), strict=True)
                episode_count += int(np.count_nonzero(episode_starts))
                yield _to_transitions(line, concatenate_steps(batches))

        bound = find_bound(line)
        has_links = bound is not None and len(bound.cells) > 1  # Their levels mix slowly.
        limit_factor = (
            _MAX_LIMIT_FACTOR if has_links else min(_LIMIT_FACTOR * env.num_envs, _MAX_LIMIT_FACTOR)
        )
        rule = StoppingRule.from_arguments(steps, target_margin, MIN_STEPS, MIN_STEPS * limit_factor)
        if not env.keeps_time_limit:
            sampler = Sampler(run_steps, env.num_envs, lambda: episode_count > 0)
            is_unwrapped = setup.env is None and not line.has_tables
            if is_unwrapped and isinstance(policy, ModelAdapter) and policy.supports_event_skipping:
                sampler = build_logit_sampler(env.cores[0], policy, setup.deterministic, generator)
            run = estimate_long_run(line, sampler, bound, rule, confidence)
            n_episodes = episode_count or None  # A wrapper may still terminate episodes.
            estimate = build_estimate(run, line, confidence, max_wip=setup.max_wip, n_episodes=n_episodes)
        elif setup.max_wip is None:
            estimate = _estimate_episodes(line, results, env.num_envs, rule, confidence)
        else:
            raise InputError(f"max_wip constrains the long run, but {env.wrapper_names} needs a time limit")
        return replace(estimate, notes=collect_notes(setup, env), memory_was_reset=policy.memory_is_reset)


def _estimate_episodes(
    line: Line, results: Rollout, num_envs: int, rule: StoppingRule, confidence: float
) -> Estimate:
    """Count the rewards of whole episodes, for a policy whose observations need the time limit."""
    accumulator = Accumulator(line, num_envs, cell_count=0)
    totals, batches, episodes, steps = accumulator.totals, [], [], 0
    while True:
        batch, episode_starts = next(results)
        batches.append(batch)
        if not episode_starts.any():
            continue
        transitions, batches = _to_transitions(line, concatenate_steps(batches)), []
        accumulator.add_transitions(transitions, np.empty((len(transitions.rows), 0)))
        sums = np.column_stack([totals.steps, totals.departures, totals.levels @ line.holding_cost])
        episodes += [row for row in sums[episode_starts] if row[0]]
        steps += int(sums[episode_starts, 0].sum())
        for column in totals:
            column[episode_starts] = 0
        if steps < rule.min_steps or len(episodes) < 2:
            continue
        lengths, departures, costs = np.transpose(episodes)
        rewards = (line.uniformization * departures - costs) / lengths
        profit, low, high = map(float, compute_confidence_interval(rewards, lengths, confidence))
        scale = bound.high if (bound := find_bound(line)) else abs(profit)
        converged = rule.target_margin is None or high - profit <= rule.target_margin * scale
        if converged or steps >= rule.max_steps:
            profit = profit if converged or not rule.needs_convergence else np.nan
            throughput = profit + float(costs.sum()) / steps
            fields = throughput, (low, high), confidence, steps, profit, line, converged
            return Estimate(*fields, is_upper_bound=line.is_large, n_episodes=len(episodes))


def _to_transitions(line: Line, batch: StepBatch) -> Transitions:
    ones = np.ones(len(batch.states), np.int64)
    rows, next_rows = get_rows(line, batch.states), get_rows(line, batch.next_states)
    return Transitions(batch.env_indices, rows, decode_actions(line, batch.actions), next_rows, ones, ones)
