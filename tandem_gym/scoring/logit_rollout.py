"""Runs a memoryless network on a non-tabular line, with one forward pass per event and not per step."""

from typing import Any

import numpy as np

from tandem_gym.arrays import Array, Ints
from tandem_gym.compiler import compiled
from tandem_gym.envs.core import Core
from tandem_gym.envs.simulator import EnvSimulator
from tandem_gym.heuristics.estimation.estimator import Sampler
from tandem_gym.heuristics.estimation.simulator import BUFFER_ROWS, advance_replicas, make_sampler
from tandem_gym.scoring.batches import PolicyInputs
from tandem_gym.scoring.policy_adapters.sb3_model import ModelAdapter


def build_logit_sampler(core: Core, policy: ModelAdapter, is_greedy: bool, generator: Any) -> Sampler:
    """Build as many empty replicas as `core` has sub-environments, with its observations and masks."""
    replicas = EnvSimulator(core)

    def fill_buffer(remaining: Ints, *arguments: Any) -> int:
        row_count = 0
        while row_count < BUFFER_ROWS and remaining.any():
            masks = replicas.get_masks() if policy.needs_masks else None
            inputs = PolicyInputs(np.zeros_like(remaining), replicas.rows, replicas.get_observations(), masks)
            logits, crowding = policy.compute_logits(inputs)
            row_count = _advance_to_events(logits, crowding, is_greedy, row_count, remaining, *arguments)
        return row_count

    return make_sampler(replicas, fill_buffer, is_greedy, generator)


@compiled
def _advance_to_events(
    logits: Array,
    crowding: float,
    is_greedy: bool,
    row_count: int,
    remaining: Ints,
    generator: Any,
    *arguments: Any,
) -> int:
    """Step each replica up to its next event, since its logits are constant until then."""
    is_pending = remaining > 0
    assignments, penalties = np.zeros(logits.shape[:2], np.int64), np.zeros(logits.shape[2], logits.dtype)
    while row_count < BUFFER_ROWS and is_pending.any():
        for replica in np.flatnonzero(is_pending):
            penalties[:] = 0
            for server in range(logits.shape[1]):
                best, best_score = 0, -np.inf
                for choice in range(len(penalties)):
                    score = logits[replica, server, choice] - penalties[choice]
                    if not is_greedy and score > -np.inf:  # The Gumbel-max trick.
                        score -= np.log(generator.standard_exponential())
                    if score > best_score:
                        best, best_score = choice, score
                assignments[replica, server], penalties[best] = best, crowding * (best > 0)
        row_count = advance_replicas(assignments, is_pending, row_count, remaining, generator, *arguments)
    return row_count
