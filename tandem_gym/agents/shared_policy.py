"""A policy for MaskablePPO whose weights are shared across stations and servers.

One small network maps the buffers around each station to a query, a bias and a no-set-up bonus. Then

    logit(server, station) = key(server, station) · query(station) + bias(station)
                             + [the server is set up there] × bonus(station) + offset(server, station)

and the servers choose autoregressively. The critic is a second such network, mean-pooled over the stations.
Rates are not observed, so each station has a learned embedding, and each server learned keys and offsets.
Saved models fix the parameters' names: `skills` are the keys, `likings` the offsets, and `needs` the head.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, cast

import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from torch import Tensor, nn
from torch.nn.functional import pad

from tandem_gym.agents.servers_in_turn import ServersInTurn

_WINDOW_RADIUS = 2  # The number of buffers that a station observes on each side.
_KEY_SIZE = 2
# Adam's step is about equal for all weights, so these scales act as learning rate multipliers. A shared
# weight affects every station, and an actor that learns faster than its critic only empties the line.
_HEAD_SCALE = 0.3
_SERVER_SCALE = 10
_CRITIC_SCALE = 3


class _StationFeatures(NamedTuple):
    """An observation by station. The batch axis is last: torch is slow on a short last axis."""

    inputs: Tensor  # (inputs, stations, batch)
    is_ready: Tensor | None  # (stations, servers, batch): one-hot positions of the servers with set-ups.


def _apply_per_station(layer: nn.Linear, inputs: Tensor) -> Tensor:
    outputs = torch.addmm(layer.bias[:, None], layer.weight, inputs.flatten(1))
    return torch.unflatten(outputs, 1, inputs.shape[1:])


class _StationNetwork(nn.Module):
    """Maps (inputs, stations, batch) to (width, stations, batch). Later layers also get the mean."""

    def __init__(self, n_inputs: int, n_stations: int, widths: list[int], activation: nn.Module) -> None:
        super().__init__()
        self.first = nn.Linear(n_inputs, widths[0])
        self.station_biases = nn.Parameter(torch.zeros(widths[0], n_stations, 1))
        self.later = nn.ModuleList(nn.Linear(*sizes) for sizes in pairwise(widths))
        self.of_mean = nn.ModuleList(nn.Linear(*sizes) for sizes in pairwise(widths))
        self.activation = activation

    def forward(self, inputs: Tensor) -> Tensor:
        hidden: Tensor = self.activation(_apply_per_station(self.first, inputs) + self.station_biases)
        layers: Any = zip(self.later, self.of_mean, strict=True)
        for layer, of_mean in layers:
            pooled = _apply_per_station(of_mean, hidden.mean(1, keepdim=True))
            hidden = self.activation(_apply_per_station(layer, hidden) + pooled)
        return hidden


class SharedNetwork(nn.Module):
    """Replaces SB3's `MlpExtractor`. The actor outputs the logits, as (servers, choices, batch)."""

    def __init__(self, policy: "SharedPolicy", n_servers: int, n_stations: int) -> None:
        super().__init__()
        self._n_servers = n_servers
        self._n_stations = n_stations
        self._failing = list(policy.failing)
        self._moving = list(policy.moving)
        widths = cast(list[int], policy.net_arch)
        n_inputs = 2 * _WINDOW_RADIUS + 2 + bool(self._failing) + bool(self._moving)
        self.actor = _StationNetwork(n_inputs, n_stations, widths, policy.activation_fn())
        self.critic = _StationNetwork(n_inputs + 2, n_stations, widths, policy.activation_fn())
        self.latent_dim_pi = self.latent_dim_vf = widths[-1]
        self.needs = nn.Linear(widths[-1], _KEY_SIZE + 2)
        self.skills = nn.Parameter(0.3 * torch.randn(n_stations, n_servers, _KEY_SIZE) / _SERVER_SCALE)
        self.likings = nn.Parameter(torch.zeros(n_servers, 1 + n_stations, 1))
        self.crowding = nn.Parameter(torch.zeros(()))

    def _split_by_station(self, observations: Tensor) -> _StationFeatures:
        n_stations = self._n_stations
        sizes = [n_stations - 1] * 3 + [len(self._failing), len(self._moving) * n_stations]
        fills, starved, blocked, down, positions = observations.T.contiguous().split(sizes)
        fills = pad(2 * fills - 1, (0, 0, _WINDOW_RADIUS, _WINDOW_RADIUS))
        inputs = [fills[start : start + n_stations] for start in range(2 * _WINDOW_RADIUS)]
        inputs += [pad(starved, (0, 0, 1, 0)), pad(blocked, (0, 0, 0, 1))]
        if self._failing:
            inputs.append(torch.zeros_like(inputs[0]))
            inputs[-1][self._failing] = down
        is_ready = None
        if self._moving:
            is_ready = fills.new_zeros(n_stations, self._n_servers, len(observations))
            is_ready[:, self._moving] = positions.unflatten(0, (-1, n_stations)).transpose(0, 1)
            inputs.append(is_ready.sum(1))
        return _StationFeatures(torch.stack(inputs), is_ready)

    def _compute_logits(self, features: _StationFeatures) -> Tensor:
        outputs = _HEAD_SCALE * _apply_per_station(self.needs, self.actor(features.inputs))
        queries, bias, bonus = outputs.transpose(0, 1).split([_KEY_SIZE, 1, 1], dim=1)
        logits = torch.baddbmm(bias, _SERVER_SCALE * self.skills, queries)
        if features.is_ready is not None:
            logits = logits + features.is_ready * (_SERVER_SCALE * bonus)
        return pad(logits.transpose(0, 1), (0, 0, 1, 0)) + _SERVER_SCALE * self.likings  # Choice 0 idles.

    def _compute_critic_latent(self, features: _StationFeatures) -> Tensor:
        """Add each station's position in the line to the inputs, since a job's value depends on it."""
        fill_after = features.inputs[_WINDOW_RADIUS]
        progress = torch.linspace(0, 1, self._n_stations).to(fill_after.device)[:, None].expand_as(fill_after)
        inputs = torch.cat([features.inputs, torch.stack([2 * progress - 1, progress * fill_after])])
        return torch.as_tensor(_CRITIC_SCALE * self.critic(inputs).mean(1).T)

    def forward_actor(self, observations: Tensor) -> Tensor:
        return self._compute_logits(self._split_by_station(observations))

    def forward_critic(self, observations: Tensor) -> Tensor:
        return self._compute_critic_latent(self._split_by_station(observations))

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        features = self._split_by_station(observations)
        return self._compute_logits(features), self._compute_critic_latent(features)


class SharedPolicy(MaskableActorCriticPolicy):
    """For `action="per_server"` and the observation "features" of one line.

    `failing` and `moving` are the indices of the stations with a down flag and the servers with a position.
    """

    mlp_extractor: SharedNetwork  # type: ignore[assignment]

    def __init__(
        self, *arguments: Any, failing: Sequence[int] = (), moving: Sequence[int] = (), **options: Any
    ) -> None:
        self.failing = failing
        self.moving = moving
        super().__init__(*arguments, **options)

    def _build_mlp_extractor(self) -> None:
        choices = self.action_space.nvec  # type: ignore[attr-defined]
        self.action_dist = ServersInTurn()
        self.mlp_extractor = SharedNetwork(self, len(choices), int(choices[0]) - 1)

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        for head in self.mlp_extractor.needs, self.value_net:
            self.init_weights(head, gain=0.01)

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> ServersInTurn:
        return ServersInTurn().proba_distribution(latent_pi, _SERVER_SCALE * self.mlp_extractor.crowding)

    @torch.inference_mode()
    def compute_server_logits(self, observations: Any) -> tuple[Tensor, Tensor]:
        """Return the unmasked (batch, servers, choices) logits and the crowding penalty, for `simulate`."""
        features = self.pi_features_extractor(torch.as_tensor(observations, device=self.device).float())
        logits = self.mlp_extractor.forward_actor(features)
        return logits.permute(2, 0, 1), _SERVER_SCALE * self.mlp_extractor.crowding

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"failing": self.failing, "moving": self.moving}
