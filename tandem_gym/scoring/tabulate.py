"""Queries a policy in every state of every line, and maps its actions through the wrappers."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from tandem_gym.arrays import Array, Bools, Floats, Ints
from tandem_gym.envs.core import MaskReads, record_mask_reads
from tandem_gym.errors import InputError, NoExactScoreError, TooLargeError
from tandem_gym.model import Line
from tandem_gym.model.line import MAX_TABLE_ENTRIES
from tandem_gym.progress import open_status_line
from tandem_gym.scoring.actions import concatenate_predictions, sample_actions
from tandem_gym.scoring.batches import PolicyInputs, concatenate_inputs, hash_value
from tandem_gym.scoring.env_adapters.env import EnvAdapter
from tandem_gym.scoring.env_adapters.line import LineAdapter
from tandem_gym.scoring.isolation.snapshot import serialize_generators
from tandem_gym.scoring.policy_adapters.base import PolicyAdapter
from tandem_gym.scoring.rollout import STALE_MASKS_MESSAGE
from tandem_gym.scoring.score import PolicyTable

_MAX_BATCH_STATES, _MAX_BATCH_ENTRIES = 1024, 2**21
# Above the first count of state-action pairs, a sample tests whether the action mapping depends on the state.
# If it does, every pair is stepped, up to `_MAX_PAIRS`.
_MAX_UNSAMPLED_PAIRS, _SAMPLE_SIZE, _MAX_PAIRS = 20_000, 2000, 1_000_000


class Record:
    """A policy's table on one line, with the per-state data that check.py compares with rollouts."""

    def __init__(self, line: Line, line_number: int, action_dtype: type, kept_line_count: int) -> None:
        self.line_number, self.kept_line_count, count = line_number, kept_line_count, line.n_states
        rates = np.empty((count, line.events.n_events))
        self.table = PolicyTable(line, rates, actions=np.empty(count, np.int64), certainty=np.ones(count))
        self.digests = np.zeros(count)
        self.actions: Array = np.zeros((2, count), action_dtype)  # The greedy action, and a sampled action.
        self.predictions: list[Array] = []  # By batch, if they are kept.
        # The rest is set only for a wrapped env.
        self.input_hashes = np.zeros(count, np.int64)  # With the masks, if the wrappers may change them.
        self.joint_actions = np.zeros((2, count), np.int64)  # Set if the wrappers may change actions.
        self.joint_probabilities: list[Any] = []  # Sparse arrays by batch, if predictions are kept.


class ActionMapper:
    """Finds the joint action to which the wrappers map each action, on `line_count` lines in total."""

    def __init__(self, env: EnvAdapter, line_count: int = 1) -> None:
        self._env, self._generator = env, np.random.default_rng(0)
        self._pair_count = line_count * env.encoding.line.n_states * (env.codec.action_count or 1)
        self._sample_rate = 1 if self._pair_count <= _MAX_UNSAMPLED_PAIRS else _SAMPLE_SIZE / self._pair_count
        self._common_mapping = np.full(env.codec.action_count or 0, -1)  # Valid in all states sampled so far.
        self._has_extrapolated = False

    def map_policy(
        self, line_number: int, states: Ints, predictions: Array, actions: Array
    ) -> tuple[Array, Ints]:
        """Convert both `predictions` and the encoded `actions` to the base environment's joint actions."""
        if predictions.ndim == 1:
            joint_actions = self._env.execute_actions(line_number, states, predictions)
            return joint_actions, joint_actions
        mapping = self.map_actions(line_number, states, predictions > 0, actions)
        rows, count = np.arange(len(states)), self._env.encoding.line.n_actions
        indices = rows[:, None] * count + mapping.clip(0)  # An entry of −1 has probability 0.
        totals = np.bincount(indices.ravel(), predictions.ravel(), len(states) * count)
        return totals.reshape(-1, count), mapping[rows, actions]

    def map_actions(self, line_number: int, states: Ints, support: Bools, required: Ints) -> Ints:
        """Return (states, actions) joint actions; −1 outside `support`. Samples include `required`."""
        mapping = np.full(support.shape, -1)

        def step_pairs(pairs: Bools) -> None:
            rows, actions = np.nonzero(pairs & support)
            mapping[rows, actions] = self._env.execute_actions(line_number, states[rows], actions)

        if self._sample_rate < 1:
            sample = self._generator.random(support.shape) < self._sample_rate
            sample[[0, -1]] = sample[np.arange(len(states)), required] = True
            sample[support.argmax(axis=0), np.arange(support.shape[1])] = True
            step_pairs(sample)
            np.copyto(self._common_mapping, mapping.max(axis=0), where=self._common_mapping < 0)
            if ((mapping < 0) | (mapping == self._common_mapping)).all():
                self._has_extrapolated = True
                return np.where(support, self._common_mapping, -1)
            if self._has_extrapolated or support.mean() * self._pair_count > _MAX_PAIRS:
                reason = "the wrappers' action mapping depends on the state, with too many pairs to step each"
                raise NoExactScoreError(reason)
            self._sample_rate = 1
        step_pairs(mapping < 0)
        return mapping


def tabulate_policy(
    env: LineAdapter, policy: PolicyAdapter, lines: Sequence[Line], keep: bool, numbers: Sequence[int]
) -> tuple[dict[int, Record], bool]:
    """Return a record for each line in `numbers`, and whether the policy drew random numbers."""
    mapper = None if env.preserves_actions else ActionMapper(cast(EnvAdapter, env), len(numbers))
    if policy.runs_user_code:  # Call its `reset()` only if it fails without that.
        try:
            _query_policy(env, policy, numbers[0], np.zeros(1, int))
        except Exception:
            policy.begin_episodes(np.ones(1, bool))
    rng_state = policy.needs_observations and serialize_generators(policy.referenced_objects)
    records: dict[int, Record] = {}
    count, total = 0, len(numbers) * env.encoding.line.n_states
    action_dtype = object if env.codec.action_count is None else np.int64
    with open_status_line() as show_status:
        for line_number in numbers:
            records[line_number] = Record(lines[line_number], line_number, action_dtype, keep * len(numbers))
            for states in split_states(env):
                show_status(f"Tabulated the policy in {count:,} of {total:,} states")
                _fill_record(records[line_number], env, policy, states, mapper)
                count += len(states)
    return records, bool(rng_state) and rng_state != serialize_generators(policy.referenced_objects)


def split_states(env: LineAdapter) -> list[Ints]:
    """Split the states into batches of nearly equal size, since a network's rounding depends on the size."""
    line = env.encoding.line
    entries_per_state = max(line.n_actions, env.codec.action_count or 1)
    batch_size = max(1, min(_MAX_BATCH_STATES, _MAX_BATCH_ENTRIES // entries_per_state))
    return np.array_split(np.arange(line.n_states), math.ceil(line.n_states / batch_size))


def _fill_record(
    record: Record, env: LineAdapter, policy: PolicyAdapter, states: Ints, mapper: ActionMapper | None
) -> None:
    line_number, kept_line_count = record.line_number, record.kept_line_count
    table, line, rows = record.table, record.table.line, slice(states[0], states[-1] + 1)
    inputs, predictions = _query_policy(env, policy, line_number, states)
    is_greedy = predictions.ndim == 1
    if kept_line_count:
        if (size := kept_line_count * line.n_states * predictions[:1].size) > MAX_TABLE_ENTRIES:
            raise TooLargeError(f"policy needs a table of {size:,} entries, over {MAX_TABLE_ENTRIES:,}")
        record.predictions.append(predictions)
    if policy.needs_observations:
        record.digests[rows] = compute_digests(predictions)
    if policy.needs_observations or not env.is_bare:
        sampled = sample_actions(predictions, np.random.default_rng(rows.start + line_number))
        record.actions[:, rows] = predictions if is_greedy else [predictions.argmax(axis=1), sampled]
    if policy.needs_observations and not env.is_bare:
        record.input_hashes[rows] = (inputs._replace(masks=None) if env.is_pointwise else inputs).hash_rows()
    if mapper:
        actions = record.actions[:, rows]
        predictions, record.joint_actions[:, rows] = mapper.map_policy(
            line_number, states, predictions, actions
        )
    if mapper and kept_line_count:  # Sparse, since a small action space reaches few of the joint actions.
        from scipy.sparse import csr_array, eye_array

        joint = eye_array(line.n_actions, format="csr")[predictions] if is_greedy else predictions
        record.joint_probabilities.append(csr_array(joint))
    if is_greedy:
        table.actions[rows], table.rates[rows] = predictions, line.events.get_rates(rows, predictions)
    else:
        table.actions[rows], table.certainty[rows] = predictions.argmax(axis=1), predictions.max(axis=1)
        modes = line.events.modes[states]
        for mode in np.unique(modes):
            in_mode = modes == mode if line.n_modes > 1 else slice(None)
            table.rates[rows][in_mode] = predictions[in_mode] @ line.events.rates[mode]


def _query_policy(
    env: LineAdapter, policy: PolicyAdapter, line_number: int, states: Ints
) -> tuple[PolicyInputs, Array]:
    if not policy.needs_observations:
        if env.preserves_actions and not env.is_stateless:  # This raises if a wrapper assigns the state.
            env.observe_states(line_number, states, masked=False)
        inputs = PolicyInputs(np.full(len(states), line_number), states)
        return inputs, policy.predict(inputs)
    all_inputs, predictions = [], []
    reads: MaskReads = {}
    for batch in states[:, None] if policy.is_unbatched and env.cores else [states]:
        all_inputs.append(inputs := env.observe_states(line_number, batch, policy.needs_masks))
        predictions.append(record_mask_reads(reads, policy.predict, inputs))
    for core, states_read in reads.items():
        # The evaluated env cannot be in all states of a batch at once, and another env never changes state.
        if not policy.is_unbatched if core in env.cores else len(states_read) == 1 < len(states):
            raise InputError(STALE_MASKS_MESSAGE)
    return concatenate_inputs(all_inputs), concatenate_predictions(predictions)


def _compute_weights(indices: Array) -> Floats:
    """Return quasi-random weights in [0, 1), so that changes in a weighted sum do not cancel."""
    return np.asarray((indices + 1) * np.sqrt(2) % 1)


def compute_digests(predictions: Array) -> Floats:
    """Project each prediction to a scalar. Close predictions have close digests, and others rarely do."""
    if predictions.dtype == object:
        return np.array([_compute_action_digest(action) for action in predictions])
    if predictions.ndim == 1:
        return _compute_weights(predictions)
    return np.asarray(predictions @ _compute_weights(np.arange(predictions.shape[1])))


def _compute_action_digest(action: Any) -> float:
    if not isinstance(action, np.ndarray):
        return hash_value(action) % 2**20
    values = np.arcsinh(np.nan_to_num(action.astype(float).ravel()))  # A relative tolerance for large values.
    return float(values @ _compute_weights(np.arange(len(values))))
