"""Runs a heuristic on replicas of a line in one compiled loop, with no env.

A deterministic policy repeats its action until the state changes. So the loop draws the number of steps up to
the next event, which is geometric, and its time grows with the events and not with the steps.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from tandem_gym.arrays import Bools, Ints
from tandem_gym.compiler import compiled
from tandem_gym.heuristics.compiled_policies import write_assignment
from tandem_gym.heuristics.estimation import estimator
from tandem_gym.heuristics.estimation.estimator import LongRunEstimate, Sampler, StoppingRule
from tandem_gym.heuristics.estimation.totals import Transitions
from tandem_gym.heuristics.rules import Heuristic
from tandem_gym.model import Line
from tandem_gym.model.compiled_dynamics import BatchSimulator, step_kernel

_REPLICA_COUNT = 16
_MIN_STEPS, _MAX_STEPS = 2**18, 2**27
BUFFER_ROWS = 2048


def estimate_heuristic(
    line: Line,
    heuristic: Heuristic,
    steps: int | None = None,
    seed: int = 0,
    *,
    target_margin: float | None = None,
    confidence: float = 0.95,
) -> LongRunEstimate:
    """Estimate a heuristic's long-run average reward. The arguments mean what they do in `simulate`."""
    generator = np.random.default_rng(seed)
    parameters = heuristic.build_parameters(line, generator)
    scale = 1 if hasattr(parameters, "generator") else compute_step_scale(line)
    rule = StoppingRule.from_arguments(steps, target_margin, scale * _MIN_STEPS, scale * _MAX_STEPS)
    replica_count = _REPLICA_COUNT if steps is None else choose_replica_count(line, steps, _REPLICA_COUNT)
    sampler = build_sampler(line, parameters, replica_count, generator)
    return estimator.estimate_long_run(line, sampler, estimator.find_bound(line), rule, confidence)


def compute_step_scale(line: Line) -> int:
    """Compute how many times the steps outnumber the completions, as with very short set-ups or repairs."""
    completion_rate = np.max(np.array(line.rates) * np.maximum(line.alpha, 1), axis=1).sum()
    return max(round(line.uniformization / completion_rate), 1)


def estimate_fill_steps(line: Line) -> int:
    """Estimate the steps in which the line fills, and its slowest event occurs. No test relies on it."""
    rates = np.array(line.rates)
    work_per_job = np.sum(1 / rates.max(axis=0)) / line.n_servers
    job_time = max(work_per_job, 1 / rates.sum(axis=0).min())
    cycles = [line.uptime[station] + line.downtime[station] for station in line.modes.failing_stations]
    time = (sum(line.buffers) + line.n_stations) * job_time + max([*cycles, *line.setup_time])
    return math.ceil(float(time * line.uniformization))


def choose_replica_count(line: Line, steps: int, max_count: int) -> int:
    """Split a fixed number of steps among as many replicas as can each become stationary."""
    return min(max(steps // (6 * estimate_fill_steps(line)), 1), max_count)


def build_sampler(
    line: Line,
    parameters: tuple[Any, ...],
    replica_count: int,
    generator: np.random.Generator,
    start: tuple[int, ...] | None = None,
) -> Sampler:
    """Build replicas, empty or in the state `start`, under the heuristic that has these kernel parameters."""
    replicas = BatchSimulator(line, replica_count)
    if start is not None:
        replicas.set_states(slice(None), start)
    is_greedy = not hasattr(parameters, "generator")
    return make_sampler(replicas, partial(_run_heuristic, parameters), is_greedy, generator)


def make_sampler(
    replicas: BatchSimulator, fill_buffer: Callable[..., int], is_greedy: bool, generator: Any
) -> Sampler:
    """`fill_buffer` takes the last arguments of `advance_replicas`, and returns the row count."""
    replica_count, row_width = replicas.rows.shape
    shapes = (), (row_width,), (replicas.line.n_servers,), (row_width,), (), ()
    buffer = tuple(np.ones((BUFFER_ROWS + replica_count, *shape), np.int64) for shape in shapes)
    arguments = replicas.get_state(), buffer, replicas.get_constants(), 2**62 if is_greedy else 1

    def run(step_count: int) -> Iterator[Transitions]:
        remaining = np.full(replica_count, step_count)
        while row_count := fill_buffer(remaining, generator, *arguments):
            yield Transitions(*(array[:row_count] for array in buffer))

    return Sampler(run, replica_count)


@compiled
def _run_heuristic(parameters: Any, remaining: Ints, generator: Any, *arguments: Any) -> int:
    """Fill the buffer until it is full or no replica has steps remaining, and return its row count."""
    (rows, _, stops), buffer = arguments[:2]
    assignments = np.zeros((len(rows), buffer[2].shape[1]), np.int64)
    can_work: Bools = np.zeros(stops.shape[1] - 2, np.bool_)
    row_count = 0
    while row_count < BUFFER_ROWS and remaining.any():
        for replica in range(len(rows)):
            if remaining[replica]:
                for station in range(len(can_work)):
                    can_work[station] = stops[replica, station + 1] == 0
                write_assignment(parameters, rows[replica], can_work, assignments[replica])
        row_count = advance_replicas(assignments, remaining > 0, row_count, remaining, generator, *arguments)
    return row_count


@compiled
def advance_replicas(
    assignments: Ints, is_pending: Bools, row_count: int, remaining: Ints, generator: Any, *arguments: Any
) -> int:
    """Repeat each pending replica's action, and log it from `row_count`. An event clears `is_pending`."""
    (rows, features, stops), buffer, constants, max_duration = arguments
    logged_replicas, logged_rows, logged_assignments, next_rows, durations, _ = buffer
    # With these uniforms no event occurs, so the first step only finds the probabilities.
    uniforms, rewards, probabilities = np.full((3, len(rows)), np.inf)
    step_kernel(rows, features, stops, assignments, uniforms, rewards, probabilities, False, *constants)
    first = row_count
    for replica in range(len(rows)):
        if is_pending[replica]:
            probability, limit = probabilities[replica], min(remaining[replica], max_duration)
            wait = np.log1p(-generator.random()) / np.log1p(-min(probability, 1.0))
            duration = limit
            if probability > 0 and wait < limit:
                duration = int(wait) + 1
                uniforms[replica] = generator.random() * probability
            remaining[replica] -= duration
            is_pending[replica] = remaining[replica] > 0 and uniforms[replica] == np.inf
            logged_replicas[row_count], durations[row_count] = replica, duration
            _copy_row(rows, replica, logged_rows, row_count)
            _copy_row(assignments, replica, logged_assignments, row_count)
            row_count += 1
    step_kernel(rows, features, stops, assignments, uniforms, rewards, probabilities, False, *constants)
    for index in range(first, row_count):
        _copy_row(rows, logged_replicas[index], next_rows, index)
    return row_count


@compiled
def _copy_row(source: Ints, source_index: int, target: Ints, target_index: int) -> None:
    """A loop compiles and runs faster than a slice assignment does."""
    for column in range(source.shape[1]):
        target[target_index, column] = source[source_index, column]
