"""Time each public feature through each interface: python -m benchmarks.interfaces SEED [TEXT]

A cell is the feature's CPU time over that of its baseline, on a line drawn from SEED. TEXT selects rows.
"""

import argparse
import copy
import os
import sys
import warnings
from functools import partial
from typing import Any

import gymnasium as gym
import jax
import openpyxl
import torch

import tandem_gym as tg
from benchmarks.jax_speed import build_rollout
from benchmarks.timing import measure_cpu_ratio, print_table
from benchmarks.workloads import (
    ALL,
    DIRECTORY,
    LINES,
    NUM_ENVS,
    ROLLOUT_STEPS,
    SCORED,
    TABULAR,
    act_in_batch,
    build_model,
    build_steps,
    call_scorer,
    call_uncached,
    draw_targets,
    encode_frame,
    evaluate_bare,
    evaluate_function,
    evaluate_team,
    export_dataset,
    log_steps,
    normalize_observations,
    parse_csv,
    render_frame,
    repeat_call,
    run_callback,
    run_command,
    run_logging_loop,
    run_network,
    run_python,
    run_rollout_loop,
    simulate_through,
    solve_line,
    step_single,
    step_vector,
    verify_certificate,
    wrap_actions,
    wrap_observations,
    write_policy_table,
    write_workbook,
)
from tandem_gym.envs import RecordRegret, make_jax_env, make_sb3_vec_env, parallel_env

# Each baseline's name and builder, and then the features that are compared with it, with their lines.
CASES: list[tuple[str, Any, list[tuple[str, tuple[str, ...], Any]]]] = [
    (
        "a step",
        step_single,
        [
            ('`action="per_server"`', SCORED, partial(step_single, action="per_server")),
            ('`observation="levels"`', LINES, partial(step_single, observation="levels")),
            ('`reward="expected"`', ALL, partial(step_single, reward="expected")),
            ("`action_masks`", ALL, lambda target: repeat_call(target.make(), "action_masks")),
            ("`reset`", ALL, lambda target: repeat_call(target.make(), "reset")),
            (
                "`RecordRegret`",
                ALL,
                lambda target: build_steps(RecordRegret(target.make(max_episode_steps=10**9))),
            ),
            (
                "PettingZoo step",
                LINES,
                lambda target: build_steps(target.make(parallel_env, max_episode_steps=10**9)),
            ),
        ],
    ),
    (
        "a vector step",
        step_vector,
        [
            ('vector `action="per_server"`', SCORED, partial(step_vector, action="per_server")),
            (
                "vector `action_masks`",
                ALL,
                lambda target: repeat_call(target.make(gym.make_vec, NUM_ENVS), "action_masks"),
            ),
            (
                "vector `RecordRegret`",
                ALL,
                lambda target: build_steps(RecordRegret(target.make(gym.make_vec, NUM_ENVS))),
            ),
            ("SB3 step", ALL, lambda target: build_steps(target.make(make_sb3_vec_env, NUM_ENVS))),
            ("JAX step", ALL, lambda target: build_rollout(NUM_ENVS, *target.make(make_jax_env))),
        ],
    ),
    (
        "a network's forward pass",
        run_network,
        [
            ("`act` of a `PressureRule`", LINES, act_in_batch),
            (
                "`act` of the decomposition policy",
                ("multi-cell",),
                partial(act_in_batch, make_heuristic=tg.make_decomposition_policy),
            ),
        ],
    ),
    (
        "`gym.make`",
        lambda target: target.make,
        [("deep copy", ALL, lambda target: partial(copy.deepcopy, target.make()))],
    ),
    (
        "`evaluate`",
        evaluate_bare,
        [
            (
                "`evaluate`, wrapped",
                SCORED,
                call_scorer(tg.evaluate, lambda target: wrap_observations(target.make())),
            ),
            ("`evaluate`, `VecNormalize`", SCORED, call_scorer(tg.evaluate, normalize_observations)),
            (
                "`evaluate`, vector env",
                SCORED,
                call_scorer(tg.evaluate, lambda target: target.make(gym.make_vec, 8)),
            ),
            (
                "`evaluate`, JAX env",
                SCORED,
                call_scorer(tg.evaluate, lambda target: target.make(make_jax_env)[0]),
            ),
            ("`evaluate`, function", TABULAR, evaluate_function),
            ("`diagnose`", TABULAR, call_scorer(tg.diagnose, discount=0.99)),
            (
                "`diagnose`, wrapped",
                TABULAR,
                call_scorer(tg.diagnose, lambda target: wrap_observations(target.make()), discount=0.99),
            ),
        ],
    ),
    (
        "`evaluate`, function",
        evaluate_function,
        [
            (
                "`evaluate`, function, vector env",
                TABULAR,
                partial(evaluate_function, make_env=lambda target: target.make(gym.make_vec, 8)),
            ),
            (
                "`evaluate`, function, action wrapper",
                TABULAR,
                partial(evaluate_function, make_env=wrap_actions),
            ),
            ("`evaluate`, PettingZoo", TABULAR, evaluate_team),
        ],
    ),
    ("saving a PNG", encode_frame, [("`render`", ALL, render_frame)]),
    (
        "`openpyxl.load_workbook`",
        lambda target: partial(openpyxl.load_workbook, write_workbook(target)),
        [
            (
                "`read_line`",
                ("small", "large"),
                lambda target: partial(tg.read_line, write_workbook(target), buffers=4, alpha=0.7),
            )
        ],
    ),
    (
        "`evaluate` of its model",
        lambda target: partial(tg.evaluate, target.make(), build_model(target)),
        [("`ExactScoreCallback`", TABULAR, run_callback)],
    ),
    ("a rollout loop", run_rollout_loop, [("`simulate`", ALL, simulate_through(steps=ROLLOUT_STEPS))]),
    (
        "a vector rollout loop",
        partial(run_rollout_loop, num_envs=32),
        [
            ("`simulate`, vector env", ALL, simulate_through(lambda target: target.make(gym.make_vec, 32))),
            ("`simulate`, SB3 env", ALL, simulate_through(lambda target: target.make(make_sb3_vec_env, 32))),
            ("`simulate`, JAX env", ALL, simulate_through(lambda target: target.make(make_jax_env)[0])),
            (
                "`simulate` of a heuristic",
                LINES,
                lambda target: partial(
                    tg.simulate, target.source, tg.max_pressure(target.source), 32 * ROLLOUT_STEPS, 0
                ),
            ),
        ],
    ),
    (
        "a logging loop",
        run_logging_loop,
        [
            ("`collect`", ALL, log_steps),
            ("`collect`, wrapped", ALL, partial(log_steps, wrap=wrap_observations)),
            ("`to_minari`", ALL, export_dataset),
        ],
    ),
    (
        "`solve`",
        solve_line,
        [
            ("`verify`", TABULAR, verify_certificate),
            ("`solve(discount=0.99)`", TABULAR, call_uncached(tg.solve, discount=0.99)),
            ("`solve(max_wip=2)`", TABULAR, call_uncached(tg.solve, max_wip=2)),
            ("`model_arrays`", TABULAR, call_uncached(tg.model_arrays)),
            ("`bracket`", TABULAR, call_uncached(lambda line: tg.bracket(line).low)),
            ("`tuned_rule`", TABULAR, call_uncached(tg.tuned_rule)),
            ("`best_priorities`", TABULAR, call_uncached(tg.best_priorities)),
            ("`policy_ladder`", TABULAR, call_uncached(tg.policy_ladder)),
            (
                "`hardness(line).smallest_gap`",
                TABULAR,
                call_uncached(lambda line: tg.hardness(line).smallest_gap),
            ),
            ("`front`", TABULAR, call_uncached(tg.front)),
        ],
    ),
    (
        "`csv.reader`",
        lambda target: partial(parse_csv, write_policy_table(target)),
        [
            (
                "`read_policy`",
                ("medium",),
                lambda target: partial(tg.read_policy, write_policy_table(target), target.source),
            )
        ],
    ),
    (
        "importing Gymnasium",
        run_python("-c", "import gymnasium"),
        [
            ("`tandem-gym list`", ("small",), run_command("list")),
            ("`tandem-gym solve`", TABULAR, run_command("solve", "LINE")),
            (
                "`tandem-gym train`",
                TABULAR,
                run_command(
                    "train",
                    "--env",
                    "LINE",
                    "--agent",
                    "greedy",
                    "--seeds",
                    "1",
                    "--fresh",
                    "--out",
                    DIRECTORY.name + "/runs",
                ),
            ),
        ],
    ),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("text", nargs="?", default="")
    arguments = parser.parse_args()
    os.environ["MINARI_DATASETS_PATH"] = DIRECTORY.name
    torch.set_num_threads(1)
    jax.config.update("jax_platforms", "cpu")
    warnings.simplefilter("ignore")
    targets, rows = draw_targets(arguments.seed), []
    for baseline_name, build_baseline, features in CASES:
        for name, kinds, build in features:
            if arguments.text in name:
                ratios = {
                    kind: measure_cpu_ratio(build(targets[kind]), build_baseline(targets[kind]))
                    for kind in kinds
                }
                cells = [f"{float(f'{ratios[kind]:.2g}'):,g}" if kind in ratios else "" for kind in ALL]
                rows.append((max(ratios.values()), [name, baseline_name, *cells]))
                print(*rows[-1][1], sep="\t", file=sys.stderr)
    print_table(["feature", "baseline", *ALL], [row for _, row in sorted(rows, reverse=True)])


if __name__ == "__main__":
    main()
