"""Measure the steps per second of every simulator and its peer: python -m benchmarks.simulation"""

import importlib.util
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.timing import measure_median_times, measure_time, print_table
from tandem_gym import Batched, as_family, evaluate, simulate, solve
from tandem_gym.envs import make_sb3_vec_env
from tandem_gym.oracle.optimum import solve_uncached

ID, FAMILY = "TandemLine-v0", "TandemThreeStationsFamily-v0"
FACTORY_IDS = [f"Tandem{name}-v0" for name in ("Setups", "OneServer", "Breakdowns", "HoldingCost", "Factory")]
Workload = tuple[Callable[[], object], int]


def make_single_workload(env_id: str, steps: int = 50_000, **arguments: Any) -> Workload:
    env = gym.make(env_id, **arguments)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]
    actions = [action if np.ndim(action) else int(action) for action in actions]

    def run() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return run, steps


def make_batch_workload(env: Any, action_count: int, num_envs: int, call_count: int = 2002) -> Workload:
    """Step through two full episodes by default, so that the time limit and the resets are included."""
    env.reset()
    pool = np.random.default_rng(0).integers(action_count, size=(16, num_envs))
    actions = [pool[call % len(pool)] for call in range(call_count)]

    def run() -> None:
        for action in actions:
            env.step(action)

    return run, call_count * num_envs


def make_vector_workload(env_id: str, num_envs: int, **arguments: Any) -> Workload:
    env: Any = gym.make_vec(env_id, num_envs, "vector_entry_point", **arguments)
    return make_batch_workload(env, int(env.single_action_space.n), num_envs)


def make_dummy_vec_workload(num_envs: int) -> Workload:
    from stable_baselines3.common.vec_env import DummyVecEnv

    return make_batch_workload(DummyVecEnv([partial(gym.make, ID)] * num_envs), 9, num_envs, 1000)


def make_envpool_workload(num_envs: int) -> Workload:
    import envpool

    return make_batch_workload(
        envpool.make("FrozenLake-v1", env_type="gymnasium", num_envs=num_envs), 4, num_envs, 200
    )


def make_gymnax_workload(num_envs: int, call_count: int = 1000) -> Workload:
    """Compile the entire loop with JAX, which is gymnax's fastest mode."""
    import gymnax
    import jax

    env, parameters = gymnax.make("BernoulliBandit-misc")
    keys = jax.random.split(jax.random.key(0), num_envs)
    actions = np.random.default_rng(0).integers(2, size=(call_count, num_envs))

    def step(state: Any, inputs: Any) -> Any:
        key, action = inputs
        result = jax.vmap(env.step, (0, 0, 0, None))(
            jax.random.split(key, num_envs), state, action, parameters
        )
        return result[1], (result[0].sum(), result[2].sum())

    start = jax.vmap(env.reset, (0, None))(keys, parameters)[1]
    run = jax.jit(lambda key: jax.lax.scan(step, start, (jax.random.split(key, call_count), actions)))
    return lambda: jax.block_until_ready(run(keys[0])), call_count * num_envs


def compare_speed(path: str, workload: Workload, peer_name: str, peer: Workload) -> list[str]:
    times = measure_median_times({"tandem": workload[0], "peer": peer[0]}, 7)
    speed, peer_speed = workload[1] / times["tandem"], peer[1] / times["peer"]
    return [path, f"{speed / 1e6:.3g}", peer_name, f"{peer_speed / 1e6:.3g}", f"{speed / peer_speed:,.1f}×"]


def compare_line_variants() -> list[list[str]]:
    rows = [
        compare_speed(f"`gym.make`, `{env_id}`", make_single_workload(env_id), ID, make_single_workload(ID))
        for env_id in FACTORY_IDS
    ]
    rows += [
        compare_speed(
            f"4,096 envs, `{env_id}`", make_vector_workload(env_id, 4096), ID, make_vector_workload(ID, 4096)
        )
        for env_id in FACTORY_IDS
    ]
    one_line = make_vector_workload(
        ID, 4096, observation="features", **as_family(FAMILY).lines("train")[0].to_dict()
    )
    for context in "shown", "hidden":
        family = make_vector_workload(FAMILY, 4096, context=context)
        rows.append(
            compare_speed(f"4,096 envs, a family, context {context}", family, "one of its lines", one_line)
        )
    return rows


def print_family_scoring() -> None:
    from torch import manual_seed, nn

    manual_seed(0)
    env: Any = gym.make(FAMILY, split="test", n_lines=200)
    inputs, outputs = env.observation_space.shape[0], int(env.action_space.n)
    network = nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, outputs))
    score_network = partial(evaluate, env, Batched(network, outputs="logits", masked=True))
    first = measure_time(score_network)
    lines = as_family(FAMILY).lines("test")
    times = measure_median_times(
        {"scoring": score_network, "solving": lambda: [solve_uncached(lines[i]) for i in range(200)]}, 3
    )
    print(
        f"evaluate of a network on 200 three-station lines: {first:.2f} s including solving, and then "
        f"{times['scoring']:.2f} s, or {times['scoring'] / times['solving']:.1f}× the time to solve them."
    )


def main() -> None:
    lake, cart = "FrozenLake-v1", "CartPole-v1"
    rollout = partial(simulate, ID, solve(ID).policy, 5 * 10**7, 0), 5 * 10**7
    rows = [
        compare_speed("`gym.make`", make_single_workload(ID), lake, make_single_workload(lake)),
        compare_speed(
            "`gym.make_vec`, 4,096 envs",
            make_vector_workload(ID, 4096),
            f"{cart}, native",
            make_vector_workload(cart, 4096),
        ),
        compare_speed(
            "`gym.make_vec`, 16 envs",
            make_vector_workload(ID, 16),
            f"{cart}, native",
            make_vector_workload(cart, 16),
        ),
        compare_speed("`simulate`", rollout, lake, make_single_workload(lake)),
        compare_speed(
            "`make_sb3_vec_env`, 256 envs",
            make_batch_workload(make_sb3_vec_env(ID, 256, 0), 9, 256),
            "DummyVecEnv of `gym.make`",
            make_dummy_vec_workload(256),
        ),
        compare_speed(
            "`gym.make`, buffer 100,000",
            make_single_workload(ID, buffers=100_000),
            "buffer 5",
            make_single_workload(ID),
        ),
        compare_speed(
            "`gym.make`, 2,187 actions",
            make_single_workload(ID, rates=[[9 - i, 8] for i in range(7)]),
            "9 actions",
            make_single_workload(ID),
        ),
    ]
    for module, name, peer in (
        ("envpool", "EnvPool FrozenLake-v1", make_envpool_workload),
        ("gymnax", "gymnax BernoulliBandit, in `lax.scan`", make_gymnax_workload),
    ):
        if importlib.util.find_spec(module):
            rows.append(
                compare_speed("`gym.make_vec`, 4,096 envs", make_vector_workload(ID, 4096), name, peer(4096))
            )
    for table in rows, compare_line_variants():
        print_table(["path", "million steps/s", "peer", "million steps/s", "ratio"], table)
    print_family_scoring()

    programs = {"alone": "import gymnasium", "tandem": f"import gymnasium; gymnasium.make('tandem_gym:{ID}')"}
    times = measure_median_times(
        {
            name: partial(subprocess.run, [sys.executable, "-c", code], check=True)
            for name, code in programs.items()
        },
        21,
    )
    overhead = times["tandem"] / times["alone"] - 1
    print(f"Start-up: Gymnasium {times['alone']:.3f} s; gym.make adds {overhead:.0%}.")


if __name__ == "__main__":
    main()
