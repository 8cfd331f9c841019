"""The lines of the interface benchmark, and builders of the work that it times on them."""

import csv
import io
import itertools
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import openpyxl
import torch
from gymnasium.spaces import flatdim
from PIL import Image
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecNormalize

import tandem_gym as tg
from benchmarks.jax_speed import STEP_COUNT
from tandem_gym.envs import ExactScoreCallback, make_sb3_vec_env, parallel_env

Work = Callable[[], object]
TABULAR, SIMULATED = ("small", "medium"), ("large", "multi-cell")
LINES = TABULAR + SIMULATED
SCORED, ALL = (*TABULAR, "family"), (*LINES, "family")
NUM_ENVS, ROLLOUT_STEPS, LOGGED_STEPS = 256, 2000, 10_000
DIRECTORY = tempfile.TemporaryDirectory()


class Target(NamedTuple):
    """A line or a family, with the id and the arguments that make its envs."""

    source: Any
    env_id: str
    arguments: dict[str, Any]

    def make(self, factory: Any = gym.make, *positional: Any, **changes: Any) -> Any:
        return factory(self.env_id, *positional, **self.arguments | changes)


def draw_targets(seed: int) -> dict[str, Target]:
    generator = np.random.default_rng(seed)

    def draw_line(servers: int, stations: int, buffers: int, **modes: Any) -> tg.Line:
        rates, alpha = generator.integers(1, 10, (servers, stations)), generator.uniform(0.55, 0.95)
        return tg.Line(rates, buffers, round(alpha, 2), **modes)

    lines = {
        "small": draw_line(2, 3, 4),
        "medium": draw_line(3, 4, 4, uptime=20, downtime=2, holding_cost=0.02),
        "large": draw_line(6, 10, 4, setup_time=0.25),
        "multi-cell": tg.generate_multi_cell_line(3, seed),
    }
    targets = {}
    for (name, line), env_id in zip(
        lines.items(), ["Line", "Line", "TwelveStations", "ThreeCells"], strict=True
    ):
        targets[name] = Target(line, f"Tandem{env_id}-v0", line.to_dict() | {"observation": "features"})
    family = tg.Family(servers=3, stations=3, buffers=4, train=1000, test=50, seed=seed)
    return targets | {"family": Target(family, "TandemThreeStationsFamily-v0", {"family": family})}


def build_steps(env: Any, step_count: int = 200) -> Work:
    """Return random steps through a Gymnasium, SB3 or PettingZoo env, after a warm-up."""
    pool: list[Any]
    if hasattr(env, "possible_agents"):
        pool = [{name: env.action_space(name).sample() for name in env.possible_agents} for _ in range(20)]
    elif hasattr(env, "step_wait"):
        pool = [np.array([env.action_space.sample() for _ in range(env.num_envs)]) for _ in range(20)]
    else:
        pool = [env.action_space.sample() for _ in range(20)]
    env.reset()

    def run() -> None:
        for action in itertools.islice(itertools.cycle(pool), step_count):
            env.step(action)

    run()
    return run


def step_single(target: Target, **changes: Any) -> Work:
    return build_steps(target.make(max_episode_steps=10**9, **changes))


def step_vector(target: Target, **changes: Any) -> Work:
    return build_steps(target.make(gym.make_vec, NUM_ENVS, **changes), STEP_COUNT)


def repeat_call(env: Any, method: str) -> Work:
    """Return as many calls of a method as `build_steps` takes steps."""
    build_steps(env)
    function = getattr(env.unwrapped, method)
    return lambda: [function() is None for _ in range(200)]


def act_in_batch(target: Target, make_heuristic: Any = lambda line: tg.PressureRule()) -> Work:
    env, heuristic = target.make(gym.make_vec, NUM_ENVS), make_heuristic(target.source)
    build_steps(env)
    return partial(heuristic.act, env, env.unwrapped.state)


def build_network(target: Target) -> Any:
    env = target.make()
    torch.manual_seed(0)
    sizes = flatdim(env.observation_space), flatdim(env.action_space)
    return torch.nn.Sequential(torch.nn.Linear(sizes[0], 64), torch.nn.Tanh(), torch.nn.Linear(64, sizes[1]))


def run_network(target: Target) -> Work:
    network, (observations, _) = build_network(target), target.make(gym.make_vec, NUM_ENVS).reset()
    return torch.no_grad()(lambda: network(torch.as_tensor(observations)).argmax(dim=1))


def build_policy(target: Target) -> tg.Batched:
    return tg.Batched(build_network(target), "logits", masked=True)


def wrap_observations(env: Any) -> Any:
    return gym.wrappers.TransformObservation(env, lambda observation: observation / 2, env.observation_space)


def normalize_observations(target: Target) -> Any:
    env = VecNormalize(target.make(make_sb3_vec_env, 8))
    build_steps(env)
    return env


def call_scorer(scorer: Any, make_env: Any = Target.make, **arguments: Any) -> Callable[[Target], Work]:
    """Return a builder of `scorer(env, network)`, for a network's stochastic policy."""

    def build(target: Target) -> Work:
        if isinstance(target.source, tg.Family) and scorer is tg.evaluate:
            target = target._replace(arguments=target.arguments | {"split": "test"})
        return partial(scorer, make_env(target), build_policy(target), deterministic=False, **arguments)

    return build


def run_rollout_loop(target: Target, num_envs: int | None = None) -> Work:
    """Return a handwritten loop in which a masked network samples its actions."""
    env = target.make(gym.make_vec, num_envs) if num_envs else target.make(max_episode_steps=-1)
    network, shape = build_network(target), (*env.action_space.shape, -1)

    @torch.no_grad()
    def run() -> None:
        observations, _ = env.reset(seed=0)
        for _ in range(ROLLOUT_STEPS):
            logits = network(torch.as_tensor(observations)).numpy()
            logits = np.where(env.unwrapped.action_masks(), logits, -np.inf).reshape(shape)
            observations = env.step((logits + env.np_random.gumbel(size=logits.shape)).argmax(axis=-1))[0]

    return run


def build_function(target: Target) -> Any:
    """Return a cheap Python policy that depends on the observation."""
    space = target.make().action_space
    space.seed(0)
    actions = [space.sample() for _ in range(2)]
    return lambda observation: actions[int(observation[0] > 0.25)]


def evaluate_function(target: Target, make_env: Any = Target.make) -> Work:
    return partial(tg.evaluate, make_env(target), build_function(target))


def evaluate_team(target: Target) -> Work:
    env = target.make(parallel_env)
    return partial(
        tg.evaluate, env, dict.fromkeys(env.possible_agents, lambda levels: 1 + (levels[0] > 0.25))
    )


def wrap_actions(target: Target) -> Any:
    return gym.wrappers.TransformAction(target.make(), lambda action: action, None)


def render_frame(target: Target) -> Any:
    build_steps(env := target.make(render_mode="rgb_array"))
    return env.render


def encode_frame(target: Target) -> Work:
    image = Image.fromarray(render_frame(target)())
    return lambda: image.save(io.BytesIO(), "PNG")


def export_dataset(target: Target) -> Work:
    dataset: Any = log_steps(target)()
    return lambda: dataset.to_minari(f"benchmark/dataset-v{next(_COUNTER)}")


def run_logging_loop(target: Target) -> Work:
    env, policy = wrap_observations(target.make()), build_function(target)

    def run() -> None:
        observation, rows = env.reset(seed=0)[0], []
        for _ in range(LOGGED_STEPS):
            rows.append((observation, action := policy(observation), *(result := env.step(action))))
            observation = env.reset()[0] if result[3] else result[0]

    return run


def log_steps(target: Target, wrap: Any = lambda env: env) -> Work:
    return partial(tg.collect, wrap(target.make()), build_function(target), LOGGED_STEPS, seed=0)


def call_uncached(function: Any, **arguments: Any) -> Callable[[Target], Work]:
    """Return a builder of `function(line)`, with a slightly different line each time to defeat the caches."""

    def build(target: Target) -> Work:
        line = target.source
        return lambda: function(line.replace(alpha=np.array(line.alpha) - 1e-7 * next(_COUNTER)), **arguments)

    return build


def verify_certificate(target: Target) -> Work:
    tg.solve(target.source).save_certificate(path := Path(DIRECTORY.name, "proof.json"))
    return partial(tg.verify, path)


def build_model(target: Target) -> Any:
    return MaskablePPO("MlpPolicy", target.make(make_sb3_vec_env, 8), n_steps=8, batch_size=64, seed=0)


def run_callback(target: Target) -> Work:
    model = build_model(target)
    return lambda: model.learn(64, ExactScoreCallback(10**6))


def write_line(target: Target) -> str:
    (path := Path(DIRECTORY.name, "line.json")).write_text(json.dumps(target.source.to_dict()))
    return str(path)


def write_policy_table(target: Target) -> Path:
    path = Path(DIRECTORY.name, "policy.csv")
    run_command("solve", "LINE", "--policy", str(path))(target)()
    return path


def write_workbook(target: Target) -> Path:
    workbook, line = openpyxl.Workbook(), target.source
    workbook.worksheets[0].append(["server", *(f"station {index + 1}" for index in range(line.n_stations))])
    for index, rates in enumerate(line.rates):
        workbook.worksheets[0].append([f"server {index + 1}", *rates])
    workbook.save(path := Path(DIRECTORY.name, "line.xlsx"))
    return path


def parse_csv(path: Path) -> object:
    rows = csv.reader(path.read_text().splitlines())
    return [[int(cell) if cell.isdigit() else cell for cell in row] for row in rows]


def run_python(*arguments: str) -> Callable[[Target], Work]:
    """Return a builder of a cold process. "LINE" stands for a file that holds the line."""

    def build(target: Target) -> Work:
        command = [sys.executable, *(write_line(target) if word == "LINE" else word for word in arguments)]
        return partial(subprocess.run, command, check=True, capture_output=True)

    return build


_COUNTER = itertools.count(1)
evaluate_bare, solve_line = call_scorer(tg.evaluate), call_uncached(tg.solve)
simulate_through = partial(call_scorer, tg.simulate, steps=32 * ROLLOUT_STEPS, seed=0)
run_command = partial(run_python, "-m", "tandem_gym")
