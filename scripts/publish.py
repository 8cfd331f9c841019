"""Update the published runs and their CSV from the published experiment.

One published run is repeated for each agent, task and outcome. If it reproduces all published numbers, that
group's runs are kept; otherwise they are all rerun. Finished runs are stored, so a restart resumes.
"""

import argparse
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tandem_gym.agents.registry import has_network
from tandem_gym.errors import InputError
from tandem_gym.experiments import Experiment, published, read_experiment
from tandem_gym.experiments.plan import plan_runs
from tandem_gym.experiments.run_spec import RunSpec, compute_run_key
from tandem_gym.experiments.runner import run_with_lock
from tandem_gym.experiments.statistics import group_by
from tandem_gym.experiments.store import Store, format_results_csv
from tandem_gym.formats import files

BASELINES = Path(__file__).parent.parent / "baselines"
TRUSTED: dict[str, Callable[[RunSpec], bool]] = {
    "none": lambda spec: False,
    "networks": lambda spec: has_network(spec.agent.code),
    "all": lambda spec: True,
}
_PROVENANCE = "seconds", "versions", "source"
_OUTCOME = "deadlocks", "converged", "sampled_converged"  # Each takes another path through the scoring code.
# The contents of run files, by run key.
Contents = dict[str, dict[str, Any]]


def _execute_runs(plan: list[Experiment], keys: set[str], directory: Path, jobs: int | None) -> Contents:
    """Execute the runs in `keys` that `directory` lacks, and return all its runs in their published form."""
    with run_with_lock(
        plan, directory, jobs=jobs, scheduler=None, fresh=False, reuse=False, only=keys
    ) as results:
        for key, problem in results.problems.items():
            raise InputError(f"{key} failed, so nothing is published:\n{problem}")
        return {
            compute_run_key(run["spec"]): published.strip_run(run) for run in Store(directory).read_all_runs()
        }


def _select_check_runs(specs: list[RunSpec], shipped: Contents) -> dict[str, set[str]]:
    """Map the fastest run of each agent on each task, for each outcome, to the runs that it confirms."""
    sources = {key: run["source"] for key, run in shipped.items()}
    outcomes = {key: (run["source"], *map(run.get, _OUTCOME)) for key, run in shipped.items()}
    specs = [spec for spec in specs if spec.key in shipped]
    changed = [spec for spec in specs if sources[spec.key] != spec.agent.compute_source_checksums()]
    groups = group_by(changed, lambda spec: (spec.env, spec.agent.name, str(outcomes[spec.key]))).values()
    keys_by_group = [[spec.key for spec in group] for group in groups]
    return {min(keys, key=lambda key: shipped[key]["seconds"]): set(keys) for keys in keys_by_group}


def _are_close(first: Any, second: Any) -> bool:
    """Return whether two JSON values are equal, up to rounding differences between releases."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_are_close(first[key], second[key]) for key in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_are_close, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-9, abs_tol=1e-9)
    return bool(first == second)


def _get_results(run: dict[str, Any]) -> dict[str, Any]:
    """Drop the provenance, and empty entries, which an earlier release may lack."""
    return {name: value for name, value in run.items() if name not in _PROVENANCE and value not in (None, {})}


def publish(plan_file: Path, directory: Path, packed: Path, table: Path, jobs: int | None, trust: str) -> str:
    """Rewrite the files `packed` and `table`, and return a summary of the changes."""
    plan = read_experiment(plan_file)
    specs = plan_runs(plan)
    shipped = (
        {compute_run_key(run["spec"]): run for run in published.read_packed(packed)}
        if packed.exists()
        else {}
    )
    check_runs = _select_check_runs([spec for spec in specs if not TRUSTED[trust](spec)], shipped)
    new = {spec.key for spec in specs} - shipped.keys()

    executed = _execute_runs(plan, new | check_runs.keys(), directory, jobs)
    differing = [
        key for key in check_runs if not _are_close(_get_results(executed[key]), _get_results(shipped[key]))
    ]
    for key in differing:
        print(f"{key} differs from the shipped run, so all its seeds are rerun.", file=sys.stderr)
        new |= check_runs[key]
    if differing:
        executed = _execute_runs(plan, new, directory, jobs)

    published.write_packed([(executed if spec.key in new else shipped)[spec.key] for spec in specs], packed)
    files.write_atomically(table, format_results_csv(published.unpack_runs(packed)))
    confirmed_count = len(set().union(*check_runs.values()) - new)
    unchecked_count = len(specs) - len(new) - confirmed_count
    dropped_count = len(shipped.keys() - {spec.key for spec in specs})
    return (
        f"Published {len(specs):,} runs: {len(new):,} new, {confirmed_count:,} confirmed by "
        f"{len(check_runs) - len(differing):,} check runs, and {unchecked_count:,} kept unchecked. "
        f"Dropped {dropped_count:,} that are not in the plan."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path, help="the output directory for finished runs")
    parser.add_argument("--plan", type=Path, default=BASELINES / "published.toml", help="the experiment")
    parser.add_argument("--packed", type=Path, default=published.FILE, help="the runs that the package ships")
    parser.add_argument("--table", type=Path, default=BASELINES / "published.csv", help="their CSV file")
    parser.add_argument("--jobs", type=int, help="the number of processes; by default one per core")
    parser.add_argument(
        "--trust",
        choices=TRUSTED,
        default="none",
        help="the shipped runs to keep unchecked. A network's run is not reproducible on another processor",
    )
    args = parser.parse_args()
    try:
        print(publish(args.plan, args.directory, args.packed, args.table, args.jobs, args.trust))
    except (InputError, OSError) as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
