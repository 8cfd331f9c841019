"""The adapter for a Stable-Baselines3 model, or any object with its `predict` interface."""

import inspect
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from tandem_gym.arrays import Array, Bools, Floats
from tandem_gym.errors import InputError, NoExactScoreError
from tandem_gym.model.encodings import Encoding
from tandem_gym.scoring.actions import ActionCodec, compute_joint_probabilities, to_probabilities
from tandem_gym.scoring.batches import PolicyInputs, stack_batch, to_array
from tandem_gym.scoring.isolation.references import is_sb3_algorithm, is_torch_module, is_user_code
from tandem_gym.scoring.policy_adapters.base import CallableAdapter

_PACKAGES = "stable_baselines3.", "sb3_contrib.", "tandem_gym.", "torch.nn."


class Model(NamedTuple):
    model: Any
    normalizer: Any = None  # The model's `VecNormalize`, if the evaluation env has none.

    @property
    def is_duck_typed(self) -> bool:
        """Whether it is a user class that only imitates SB3's interface, and so may be stateful."""
        return is_user_code(type(self.model)) and not is_sb3_algorithm(self.model)


def is_model(policy: Any) -> bool:
    return hasattr(policy, "predict") and hasattr(policy, "observation_space")


def select_encoding(model: Any, default: Encoding) -> Encoding:
    """Return the variant of `default` that best matches the model's spaces. `default` wins a tie."""

    def list_mismatches(option: Encoding) -> tuple[bool, ...]:
        return (
            option.observation_space() != model.observation_space,
            option.action_space() != model.action_space,
            (option.observation, option.action) != (default.observation, default.action),
        )

    return min([default, *default.list_variants()], key=list_mismatches)


def takes_masks(model: Any) -> bool:
    return "action_masks" in inspect.signature(model.predict).parameters


def _is_unmodified(*parts: Any) -> bool:
    """Test whether these are instances of library classes, without hooks or replaced methods."""
    return all(
        type(part).__module__.startswith(_PACKAGES)
        and not any(map(vars(part).get, ("_forward_hooks", "_forward_pre_hooks")))
        and not any(inspect.isfunction(getattr(type(part), name, None)) for name in vars(part))
        for part in parts
    )


def _has_standard_heads(model: Any) -> bool:
    """Test for an unmodified actor-critic that maps a feature vector to categorical heads of equal size."""
    network = getattr(model, "policy", None)
    return (
        type(network).__name__ in ("ActorCriticPolicy", "MaskableActorCriticPolicy")
        and _is_unmodified(model, network, getattr(network, "action_dist", None))
        and isinstance(model.observation_space, spaces.Box)
        and isinstance(model.action_space, spaces.MultiDiscrete)
        and len(model.observation_space.shape) == model.action_space.nvec.ndim == 1
        and np.ptp(model.action_space.nvec) == 0
    )


class ModelAdapter(CallableAdapter):
    def __init__(self, policy: Model, input_space: Any, codec: ActionCodec, deterministic: bool) -> None:
        model, self._normalizer = policy
        if (model.observation_space, model.action_space) != (input_space, codec.space):
            raise InputError(
                f"this model maps {model.observation_space} to {model.action_space}, but the line needs "
                f"{input_space} to {codec.space}. Pass the line and the wrappers used in training"
            )
        super().__init__(model if policy.is_duck_typed else None)
        self.needs_masks = takes_masks(model)
        self.may_sample_internally = policy.is_duck_typed or not deterministic
        self._model, self._codec, self._deterministic = model, codec, deterministic
        self._network = getattr(model, "policy", model)
        self._has_standard_heads = codec.is_large and _has_standard_heads(model)
        has_logits = self._has_standard_heads or hasattr(self._network, "compute_server_logits")
        modules = self._network.modules() if is_torch_module(self._network) else ()
        critic_head = getattr(self._network, "value_net", None)  # It may have a hook during training.
        actor_parts = [part for part in modules if part is not critic_head]
        # `compute_logits` must describe the whole policy, with no state and no other randomness.
        self.supports_event_skipping = has_logits and _is_unmodified(model, *actor_parts)
        self._hidden_state: Any = None
        self._episode_starts: Bools | None = None

    def _build_arguments(self, inputs: PolicyInputs) -> tuple[Any, dict[str, Any]]:
        """Return the observations and the keyword arguments for the model's `predict`."""
        observations = stack_batch(inputs.observations)
        if self._normalizer is not None:
            observations = self._normalizer.normalize_obs(observations)
        if inputs.masks is None or not self.needs_masks:
            return observations, {}
        if inputs.masks.shape[1] != self._codec.flat_size:
            raise InputError(
                f"the env gives {inputs.masks.shape[1]:,} masks and the model needs "
                f"{self._codec.flat_size:,}; an action wrapper must override action_masks()"
            )
        return observations, {"action_masks": inputs.masks}

    def predict(self, inputs: PolicyInputs) -> Array:
        observations, options = self._build_arguments(inputs)
        is_epsilon_greedy = hasattr(self._model, "exploration_rate")
        has_distribution = hasattr(self._network, "get_distribution")
        # Any other model may sample here, which the validation rollout then detects.
        deterministic = self._deterministic or is_epsilon_greedy or has_distribution
        actions, hidden_state = self._model.predict(observations, deterministic=deterministic, **options)
        if hidden_state is not None:
            raise NoExactScoreError("a recurrent policy depends on the history")
        if has_distribution and not self._deterministic:
            return self._compute_probabilities(observations, options)
        greedy = self._codec.encode(actions, inputs.states)
        if self._deterministic or not is_epsilon_greedy:
            return greedy
        count, epsilon = int(self._model.action_space.n), self._model.exploration_rate
        masks = options.get("action_masks", np.ones((1, count)))
        uniform = masks / masks.sum(axis=1, keepdims=True)
        return np.asarray(to_probabilities(greedy, count) * (1 - epsilon) + epsilon * uniform)

    def begin_episodes(self, episode_starts: Bools) -> None:
        super().begin_episodes(episode_starts)
        self._episode_starts = episode_starts
        if episode_starts.all():
            self._hidden_state = None

    def act(self, inputs: PolicyInputs, generator: np.random.Generator) -> Array:
        if hasattr(self._model, "exploration_rate"):
            return super().act(inputs, generator)  # DQN's `predict` explores in a whole batch at once.
        if self._has_standard_heads:
            logits = self.compute_logits(inputs)[0].clip(min=-1e8)  # As in SB3, if all choices are masked.
            noise = 0 if self._deterministic else generator.gumbel(size=logits.shape)
            return self._codec.encode((logits + noise).argmax(axis=2), inputs.states)
        batch, options = self._build_arguments(inputs)
        if self._hidden_state is not None:
            options |= {"state": self._hidden_state, "episode_start": self._episode_starts}
            self.memory_is_reset = True
        actions, self._hidden_state = self._model.predict(batch, deterministic=self._deterministic, **options)
        self._episode_starts = np.zeros(len(inputs.states), bool)
        return self._codec.encode(actions, inputs.states)

    def compute_logits(self, inputs: PolicyInputs) -> tuple[Array, float]:
        """Return masked (batch, servers, choices) logits, and their decrease at a station already chosen.

        This bypasses the model's `predict`, whose torch distributions take most of its time.
        """
        network, (batch, options) = self._network, self._build_arguments(inputs)
        if self._has_standard_heads:
            import torch

            with torch.no_grad():
                tensor = torch.as_tensor(batch, device=network.device).float()
                features = network.pi_features_extractor(tensor)
                logits, crowding = network.action_net(network.mlp_extractor.forward_actor(features)), 0.0
        else:
            logits, crowding = network.compute_server_logits(batch)
        logits = to_array(logits).reshape(len(batch), -1)
        if not np.isfinite(logits).all():
            raise InputError("the policy's logits are not finite; its training may have diverged")
        logits = np.where(options.get("action_masks", True), logits, -np.inf)
        return logits.reshape(len(batch), len(self._codec.nvec), -1), float(crowding)

    def compute_probability(self, inputs: PolicyInputs, actions: Array) -> float:
        is_categorical = self._codec.flat_size is not None and hasattr(self._network, "get_distribution")
        if self._deterministic or self._last_sample or self._hidden_state is not None or not is_categorical:
            return super().compute_probability(inputs, actions)
        import torch

        tensor = torch.as_tensor(self._codec.to_env(actions), device=self._network.device)
        return float(self._get_distribution(*self._build_arguments(inputs)).log_prob(tensor).double().exp())

    def _get_distribution(self, observations: Any, options: dict[str, Any]) -> Any:
        import torch

        with torch.no_grad():
            return self._network.get_distribution(self._network.obs_to_tensor(observations)[0], **options)

    def _compute_probabilities(self, observations: Any, options: dict[str, Any]) -> Floats:
        if self._codec.action_count is None:
            raise NoExactScoreError(f"the model samples from {self._codec.space}, which is not enumerable")
        distribution = self._get_distribution(observations, options)
        # SB3 and sb3-contrib nest torch's distributions differently. There is one per action component.
        heads = getattr(distribution, "distributions", None) or distribution.distribution
        heads = heads if isinstance(heads, list) else [heads]
        categoricals: list[Any] = [getattr(head, "distribution", head) for head in heads]
        logits = [categorical.logits.cpu().double() for categorical in categoricals]
        return compute_joint_probabilities([values.softmax(dim=1).numpy() for values in logits])
