"""Resolves the arguments of `evaluate` and `simulate` to policies, an env and lines."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym

from tandem_gym.envs.registration import make_env_spec
from tandem_gym.errors import InputError
from tandem_gym.formats.policies.policy_files import read_policy, sort_entries_by_state
from tandem_gym.heuristics.rules import PerLinePolicy, PriorityRule
from tandem_gym.model import Line, as_line
from tandem_gym.model.catalog import EPISODE_STEPS, get_env_attributes
from tandem_gym.model.encodings import Encoding, make_default_encoding
from tandem_gym.model.family import Family
from tandem_gym.model.family_encoding import FamilyEncoding
from tandem_gym.model.priorities import is_priority_mapping
from tandem_gym.model.selection import LineSelection, get_selection
from tandem_gym.model.wip_constraint import get_max_wip
from tandem_gym.scoring import layers
from tandem_gym.scoring.env_adapters.env import MAX_ENVS, EnvAdapter
from tandem_gym.scoring.env_adapters.line import LineAdapter
from tandem_gym.scoring.isolation.isolate import ISOLATION_LOCK, isolate_env
from tandem_gym.scoring.isolation.references import find_reachable
from tandem_gym.scoring.layers import EnvLike, PolicyLike, get_time_limit, list_layers
from tandem_gym.scoring.normalizers import require_fitted_normalizers
from tandem_gym.scoring.policy_adapters.adapt import adapt_policy, is_function, split_by_server
from tandem_gym.scoring.policy_adapters.base import PolicyAdapter
from tandem_gym.scoring.policy_adapters.network import Batched
from tandem_gym.scoring.policy_adapters.sb3_model import Model, is_model, select_encoding
from tandem_gym.scoring.policy_adapters.torch_modules import use_eval_mode
from tandem_gym.scoring.training_env import needs_training_env, prepare_model, validate_training_masks
from tandem_gym.scoring.wrapper_probes import observes_episode_time

_JAX_NUM_ENVS = 32


@dataclass(frozen=True)
class Setup:
    """A policy, and the env in which it is evaluated."""

    policies: list[PolicyLike]  # A single policy or, with `is_team`, one per server.
    is_team: bool
    deterministic: bool
    env: EnvLike  # None if `encoding` and `time_limit` fully describe the user's env.
    encoding: Encoding  # On the first line.
    selection: LineSelection | None  # A family's lines.
    time_limit: int | None
    overrides_time_limit: bool  # Whether `time_limit` replaces the time limits of `env`.
    notes: tuple[str, ...]
    max_wip: float | None

    @property
    def lines(self) -> Sequence[Line]:
        return self.selection.lines if self.selection else [self.encoding.line]

    @property
    def n_lines(self) -> int:
        return self.selection.n_lines if self.selection else 1

    @property
    def is_wrapped(self) -> bool:
        with ISOLATION_LOCK:
            return not all(map(layers.is_identity_or_vec_normalize, list_layers(self.env)))

    @property
    def has_networks(self) -> bool:
        return any(isinstance(policy, Batched | Model) for policy in self.policies)

    @property
    def _runs_code(self) -> bool:
        return self.has_networks or any(map(is_function, self.policies))

    def hides_context(self, policy: PolicyAdapter) -> bool:
        """Test whether the policy acts in a family without observing the parameters of the current line."""
        encoding = policy.encoding or self.encoding
        is_hidden = isinstance(encoding, FamilyEncoding) and encoding.context == "hidden"
        return is_hidden and not isinstance(self.policies[0], PerLinePolicy)

    @contextmanager
    def open_tabulation(self) -> Iterator[tuple[LineAdapter, PolicyAdapter]]:
        """Yield adapters for querying the policy in given states. This never creates an env."""
        if self.env is not None:
            with self.open_rollout() as adapters:
                yield adapters
            return
        env = LineAdapter(self.encoding, self.lines, self.n_lines)
        with self._isolate_env(None):
            yield env, adapt_policy(self.policies, self.is_team, env, self.deterministic)

    @contextmanager
    def open_rollout(
        self, num_envs: int = 1, seed: int | None = None
    ) -> Iterator[tuple[EnvAdapter, PolicyAdapter]]:
        """Yield adapters for the isolated env and the policy. `num_envs` applies if `env` is None."""
        keeps_time_limit = self.overrides_time_limit and self._observes_episode_time()
        with self._isolate_env(seed):
            source = self._make_env(num_envs) if self.env is None else self.env
            env = EnvAdapter(source, self.selection, max(num_envs, MAX_ENVS))
            env.keeps_time_limit = keeps_time_limit
            if keeps_time_limit:
                env.notes += (
                    f"The observations of {env.wrapper_names} depend on the time since the last reset, so "
                    f"the time limit was kept: episodes have {get_time_limit(env.layers):,} steps.",
                )
            elif self.overrides_time_limit:
                layers.set_time_limits(env.layers, self.time_limit)
            policy = adapt_policy(self.policies, self.is_team, env, self.deterministic)
            models = [source.model if isinstance(source, Model) else None for source in self.policies]
            is_untrained = all(getattr(model, "num_timesteps", None) == 0 for model in models)
            if policy.needs_observations and not is_untrained:
                require_fitted_normalizers(env)
            yield env, policy

    def _observes_episode_time(self) -> bool:
        """Test whether the observations depend on an env time limit that is below `time_limit`."""
        if not self.is_wrapped or not self._runs_code:
            return False
        with isolate_env(self.env, self.policies, seed=0):
            env = EnvAdapter(self.env, self.selection, max_envs=1)
            limit = get_time_limit(env.layers) or math.inf
            return limit < (self.time_limit or math.inf) and observes_episode_time(env, int(limit))

    @contextmanager
    def _isolate_env(self, seed: int | None) -> Iterator[None]:
        if self.env is None and seed is None and not self._runs_code:
            yield  # A table lookup has no side effects, so it does not need the lock.
            return
        networks = [policy for policy in self.policies if isinstance(policy, Batched | Model)]
        with isolate_env(self.env, self.policies, seed), use_eval_mode(networks):
            yield

    def _make_env(self, num_envs: int) -> EnvLike:
        spec = make_env_spec(self.encoding, self.selection, self.time_limit)
        return gym.make(spec) if num_envs == 1 else gym.make_vec(spec, num_envs, autoreset_mode="SameStep")


def build_setup(
    source: EnvLike,
    policy: PolicyLike,
    deterministic: bool,
    split: str | LineSelection | None = None,
    keeps_num_envs: bool = True,
) -> Setup:
    """Resolve the arguments. Unless `keeps_num_envs`, an unwrapped env is replaced on a large line too."""
    if hasattr(type(source), "make_gymnasium_env"):  # The JAX env.
        source = source.make_gymnasium_env(_JAX_NUM_ENVS if source.encoding.line.is_large else None)
    with ISOLATION_LOCK:
        selection = split if isinstance(split, LineSelection) else get_selection(source, split)
        if split is not None and selection is None:
            raise InputError(f"split requires a family, but env is a single line; got split={split!r}")
        env = None if isinstance(source, Line | Family | str) else source
        encoding, max_wip = resolve_encoding(source, env, selection), get_max_wip(env)
        time_limit = EPISODE_STEPS if env is None and selection else _read_time_limit(env, policy)
        policy = _load_policy(policy, encoding.line)
        members = split_by_server(policy, encoding.line)
        policies, is_team = members or [policy], members is not None

        notes, overrides_limit = [], False
        if is_model(policy) and needs_training_env(policy, env, source):
            overrides_limit, env = env is not None, policy.env
            encoding = resolve_encoding(source, env, selection)
            time_limit = time_limit if overrides_limit else _read_time_limit(env, policy)
            is_same_line = selection is not None or as_line(env) == encoding.line
            caveat = "" if is_same_line else ", whose line has other parameters"
            notes.append(f"Scored through the wrappers of the model's training env{caveat}.")
        elif env is not None and not _needs_env(env, policies, keeps_num_envs and encoding.line.is_large):
            env = None
        elif env is None and is_model(policy):
            validate_training_masks(policy, encoding)
        if env is None and is_model(policy):
            encoding = select_encoding(policy, encoding)

        for index, member in enumerate(policies):
            if is_model(member):
                member_encoding = select_encoding(member, encoding) if env is None else encoding
                policies[index], model_notes = prepare_model(member, env, member_encoding)
                notes += model_notes
        if any(layers.is_vec_normalize(item) or layers.has_running_mean(item) for item in list_layers(env)):
            notes.append("The env's running statistics were frozen during evaluation.")
    fields = env, encoding, selection, time_limit, overrides_limit, tuple(dict.fromkeys(notes)), max_wip
    return Setup(policies, is_team, deterministic, *fields)


def _load_policy(policy: PolicyLike, line: Line) -> Any:
    """Read a path, and convert priority lists to a heuristic and a dict by state to a table."""
    if isinstance(policy, os.PathLike) or (isinstance(policy, str) and Path(policy).suffix):
        policy = read_policy(policy, line)
    if is_priority_mapping(policy):
        return PriorityRule(policy)
    if isinstance(policy, Mapping) and all(str(key).isdecimal() for key in policy):
        return sort_entries_by_state({str(state): row for state, row in policy.items()})
    return policy


def resolve_encoding(source: EnvLike, env: EnvLike, selection: LineSelection | None) -> Encoding:
    """Return the encoding of `env`, or the default encoding if it is None, on the first line of `source`."""
    line = selection.lines[0] if selection else as_line(source)
    if env is None:
        return FamilyEncoding(selection.family, line) if selection else make_default_encoding(line)
    encoding: Encoding = get_env_attributes(env, "encoding")[0]
    return encoding if encoding.line is line else encoding.replace_line(line)


def _read_time_limit(env: EnvLike, policy: PolicyLike) -> int | None:
    if not any(map(layers.has_workers, list_layers(env))):
        return get_time_limit(list_layers(env))
    with isolate_env(env, [policy]):  # The layers in worker processes are visible only during isolation.
        return get_time_limit(list_layers(env))


def _needs_env(env: EnvLike, policies: list[PolicyLike], keeps_num_envs: bool) -> bool:
    """Test whether the env has unknown wrappers, may be read by a policy, or has separate agents."""
    stack = list_layers(env)
    if not stack or not all(map(layers.is_identity_layer, stack)) or layers.has_mixed_encodings(stack):
        return True
    networks = [policy for policy in policies if isinstance(policy, Batched)]
    if any(map(is_function, policies)) or (keeps_num_envs and (networks or any(map(is_model, policies)))):
        return True
    if set(map(id, find_reachable(networks))) & set(map(id, stack)):
        return True
    if not hasattr(env, "possible_agents"):
        return False
    return not is_model(policies[0]) or policies[0].action_space in env.action_spaces.values()
