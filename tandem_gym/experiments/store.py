"""An experiment's directory: a plan, a checksummed JSON file for each run, and results.csv.

    experiment.json   the runs of the latest command, and the stored runs that are known to be outdated
    runs/KEY.json     one run; KEY.zip is its SB3 model, and KEY/ contains the files that its agent wrote
    earlier/          the plan, table and report of earlier commands, and the runs that were replaced

A run's file is written last and atomically, so a run is either finished or absent.
"""

import json
import math
import os
import sys
import time
import uuid
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, lru_cache
from hashlib import sha256
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from tandem_gym.agents.options import OPTIONS
from tandem_gym.errors import InputError, short_repr
from tandem_gym.experiments.migration import migrate_run_fields
from tandem_gym.experiments.run import Absent, Results, Run, SplitScore
from tandem_gym.experiments.run_spec import compute_run_key, hash_json
from tandem_gym.formats import files
from tandem_gym.formats.sheet.sheets import format_csv
from tandem_gym.model import Line
from tandem_gym.model.family import Family
from tandem_gym.scoring.formatting import EPISODES, LONG_RUN

PLAN_FORMAT = "tandem-gym-plan"
RUN_FORMAT = "tandem-gym-run"
_VERSIONS = {PLAN_FORMAT: 1, RUN_FORMAT: 3}
_TABLE_VERSION = 2
PLAN = "experiment.json"
TABLE = "results.csv"
REPORT = "report.html"
MAX_BYTES = 1000 * files.MEGABYTE
_ATTEMPT_SUFFIX = ".attempt-"
_OUTDATED_NOTE = "This run is outdated, and the command that was replacing it did not finish; repeat it."
_COLUMNS = (
    *("env", "agent", "seed", "steps", "throughput", "ratio", "optimum", "regret", "steps_taken"),
    *("format_version", "profit", "wip", "sampled_ratio", "deadlocks", "base_agent"),
)
# The fields of `Run` that are copied from a run's file, or from its "spec", where present.
_COPIED_FIELDS = (
    "env agent seed steps settings options grid base_agent target_margin checkpoint_count "
    "optimum seconds versions ratio throughput profit wip sampled_ratio deadlocks files_read n_lines "
    "is_upper_bound episode_steps default_settings converged sampled_converged"
)


class CorruptFileError(InputError):
    """A stored file that cannot be parsed or fails its checksum."""


def _write_file(path: Path, file_format: str, values: dict[str, Any]) -> None:
    content = {"format": file_format, "version": _VERSIONS[file_format], **values}
    content["checksum"] = hash_json(content)
    files.write_atomically(path, json.dumps(content, separators=(",", ":")) + "\n")


def _read_file(path: Path, file_format: str) -> dict[str, Any]:
    try:
        content = files.read_json(path, MAX_BYTES)
    except InputError as error:
        raise CorruptFileError(f"{path} is corrupt ({error})") from None
    if not isinstance(content, dict):
        raise CorruptFileError(f"{path} is corrupt: expected a JSON object")
    # A newer release's file is not corrupt, and must not be overwritten.
    version, max_version = content.get("version"), _VERSIONS[file_format]
    if content.get("format") == file_format and isinstance(version, int) and version > max_version:
        raise InputError(f"{path} has format version {version}, above {max_version}; upgrade tandem-gym")
    if content.pop("checksum", None) != hash_json(content):
        raise CorruptFileError(f"{path} is corrupt: its checksum does not match")
    return content


@lru_cache(256)
def _parse_line(kind: str, text: str) -> Line | Family:
    """Build a line or a family from JSON. The cache lets runs share a line, and so its tables."""
    return Family.from_dict(json.loads(text)) if kind == "family" else Line(**json.loads(text))


def _parse_interval(ends: list[float] | None) -> tuple[float, float] | None:
    return (ends[0], ends[1]) if ends else None


def build_run(stored: dict[str, Any], model: Path | None = None, directory: Path | None = None) -> Run:
    """Build a `Run` from the content of its file and the paths of its model and its directory."""
    spec, curve, times = stored["spec"], stored["curve"], stored.get("time_by_station")
    kind = "family" if "family" in spec else "line"
    # Version 1 scored a table of probabilities only as a stochastic policy.
    stored.setdefault("sampled_ratio", stored["ratio"] if stored["mixture"] else None)
    stored.setdefault("deadlocks", stored["throughput"] == 0)
    reason = "a run on a family has a policy for each line" if kind == "family" else "the run was simulated"
    no_policy = Absent(f"{reason}, so no policy table is stored; an SB3 model is in the run's `model`")
    fields = {name: part[name] for part in (spec, stored) for name in _COPIED_FIELDS.split() if name in part}
    nullable = ["ratio", "throughput", "profit", *["sampled_ratio"] * ("sampled_interval" in stored)]
    fields |= {name: math.nan for name in nullable if fields.get(name) is None}
    fields.update(
        regret=curve["regret"][-1] if "regret" in curve else None,
        steps_taken=curve["steps"][-1],
        line=_parse_line(kind, json.dumps(spec[kind])),
        curve={name: np.array(values, float if None in values else None) for name, values in curve.items()},
        policy=no_policy if stored["policy"] is None else np.array(stored["policy"]),
        model=model,
        folder=directory,
        metrics={
            name: {key: np.array(column, float if key == "values" else int) for key, column in metric.items()}
            for name, metric in stored.get("metrics", {}).items()
        },
        _mixture=stored["mixture"],
        interval=_parse_interval(stored.get("interval")),
        sampled_interval=_parse_interval(stored.get("sampled_interval")),
        horizon=EPISODES if stored.get("episode_steps") else LONG_RUN,
        cells=tuple(range(*ends) for ends in stored.get("cells", ())),
        loss_by_cell=np.array(stored["loss_by_cell"]) if times else None,
        time_by_station=times and {status: np.array(fractions) for status, fractions in times.items()},
        notes=tuple(stored.get("notes", ())),
        splits={},
    )
    for name, split in stored.get("splits", {}).items():
        ratios, interval = np.array(split["ratios"]), _parse_interval(split["interval"])
        fields["splits"][name] = SplitScore(split["ratio"], ratios, interval, split["n_deadlocks"])
    return Run(**migrate_run_fields(fields))


class Store:
    """Reads and writes the files in an experiment's directory."""

    def __init__(self, directory: files.PathLike) -> None:
        if not isinstance(directory, str | os.PathLike):
            raise InputError(f"an experiment's directory must be a path, got {short_repr(directory)}")
        self.directory = Path(directory)
        self._plan_path = self.directory / PLAN
        self._previous_plan: dict[str, Any] = {}
        self._attempts: dict[str, list[Path]] = defaultdict(list)

    def _get_path(self, key: str, suffix: str = "") -> Path:
        return self.directory / "runs" / f"{key}{suffix}"

    def write_plan(self, keys: list[str], command: str | None, evaluations: list[dict[str, Any]]) -> None:
        """Record the plan, and archive the table and report of a different one. Requires the lock."""
        (self.directory / "runs").mkdir(exist_ok=True)
        for directory in self.directory, self.directory / "runs":  # Deeper files belong to the agents.
            for path in directory.glob(f".*{files.TEMPORARY_SUFFIX}"):
                path.unlink()
        for path in self.directory.glob(f"runs/*{_ATTEMPT_SUFFIX}*"):
            self._attempts[path.stem].append(path)
        self._previous_plan = previous = self._read_plan_if_intact()
        if previous.get("runs") != keys:
            self._archive_paths(self.directory / name for name in (TABLE, REPORT, PLAN))
        plan = {"command": command, "runs": keys, "outdated": previous.get("outdated", {})}
        plan["evaluation"] = list({hash_json(values): values for values in evaluations if values}.values())
        _write_file(self._plan_path, PLAN_FORMAT, plan)

    def _archive_paths(self, paths: Iterable[Path]) -> None:
        for path in filter(Path.exists, paths):
            target = self._archive_directory / path.relative_to(self.directory)
            target.parent.mkdir(exist_ok=True)
            path.rename(target)

    @cached_property
    def _archive_directory(self) -> Path:
        """A new earlier/N with the previous plan, so that `load_results` opens the runs that move there."""
        candidates = (self.directory / "earlier" / str(number) for number in count(1))
        directory = next(candidate for candidate in candidates if not candidate.exists())
        directory.mkdir(parents=True)
        if self._previous_plan:
            _write_file(directory / PLAN, PLAN_FORMAT, self._previous_plan)
        print(f"The results that this command replaces move to {directory}.", file=sys.stderr)
        return directory

    def _read_plan(self) -> dict[str, Any]:
        return _read_file(self._plan_path, PLAN_FORMAT)

    def _read_plan_if_intact(self) -> dict[str, Any]:
        try:
            return self._read_plan()
        except CorruptFileError:
            return {}

    def read_outdated(self) -> dict[str, str]:
        """Return, by key, the digests that `mark_outdated` recorded. A replacement has another digest."""
        return dict(self._read_plan_if_intact().get("outdated", {}))

    def mark_outdated(self, digests: dict[str, str]) -> None:
        """Record that the runs with these digests must not be reused, even if this command is interrupted."""
        if digests:
            plan = self._read_plan() | {"outdated": self.read_outdated() | digests}
            _write_file(self._plan_path, PLAN_FORMAT, plan)

    def choose_attempt_directory(self, key: str) -> Path:
        """Return an unused directory for a run's files: runs/KEY, unless an earlier attempt had that."""
        is_used = self._get_path(key, ".json").exists() or self._get_path(key).exists()
        suffix = f"{_ATTEMPT_SUFFIX}{uuid.uuid4().hex[:8]}" if is_used or key in self._attempts else ""
        return self._get_path(key, suffix).resolve()

    def save_run(
        self, spec: dict[str, Any], result: dict[str, Any], model: bytes | None, directory: Path | None = None
    ) -> None:
        """Store a run whose agent wrote to `directory`. Its predecessor moves only after it is on disk."""
        key = compute_run_key(spec)
        suffixes = ".zip", ".json"
        staged = {suffix: self._get_path(f".{key}{suffix}", files.TEMPORARY_SUFFIX) for suffix in suffixes}
        if model is not None:
            files.write_atomically(staged[".zip"], model)
        content = {"spec": spec, **result, "model_checksum": model and sha256(model).hexdigest()}
        content["stored_at"] = time.time()  # So that an identical rerun does not inherit an outdated digest.
        _write_file(staged[".json"], RUN_FORMAT, content)
        if self._get_path(key, ".json").exists():  # The table and the report show the predecessor.
            self._archive_paths([self.directory / TABLE, self.directory / REPORT])
        if directory and directory != self._get_path(key).resolve():
            staged = {"": directory} | staged
        self._archive_paths(self._get_path(key, suffix) for suffix in reversed(staged))
        self._archive_paths(self._attempts.pop(key, ()))
        for suffix, path in staged.items():
            if path.exists():
                path.rename(self._get_path(key, suffix))

    def read_run(self, key: str) -> dict[str, Any] | None:
        """Return the content of a run's file, after verifying it and its model; None if it does not exist."""
        path, model = self._get_path(key, ".json"), self._get_path(key, ".zip")
        if not path.exists():
            return None
        stored = _read_file(path, RUN_FORMAT)
        if compute_run_key(stored["spec"]) != key:
            raise CorruptFileError(f"{path} is corrupt: it contains a different run")
        expected = stored["model_checksum"]
        if expected and not (model.is_file() and sha256(model.read_bytes()).hexdigest() == expected):
            raise CorruptFileError(f"{model} is corrupt or missing")
        return stored

    def read_all_runs(self) -> list[dict[str, Any]]:
        """Return the contents of a finished experiment's run files."""
        return [_read_file(self._get_path(key, ".json"), RUN_FORMAT) for key in self._read_plan()["runs"]]

    def load_results(self, failures: dict[str, str] | None = None) -> Results:
        """Load the runs of the plan. Those in `failures` count as unfinished, even if they are stored."""
        if not self._plan_path.exists():
            raise InputError(f"{self.directory} contains no experiment: it has no {PLAN}")
        plan, runs, problems = self._read_plan(), {}, dict(failures or {})
        outdated = plan.get("outdated", {})
        for key in plan["runs"]:
            try:
                stored = None if key in problems else self.read_run(key)
            except CorruptFileError as error:
                stored, problems[key] = None, str(error)
            if stored:
                is_outdated = key in outdated and hash_json(stored) == outdated[key]
                model = self._get_path(key, ".zip") if stored["model_checksum"] else None
                run = build_run(stored, model, self._get_path(key) if self._get_path(key).is_dir() else None)
                runs[key] = replace(run, notes=(*run.notes, _OUTDATED_NOTE)) if is_outdated else run
        unfinished = [key for key in plan["runs"] if key not in runs]
        return Results(self.directory, list(runs.values()), unfinished, problems, plan["command"])


def load_results(folder: files.PathLike) -> Results:
    """Load the stored runs of the latest experiment in a directory, finished or not.

    Args:
        folder: the output directory of `run_experiment` or `tandem-gym train`.

    Returns:
        The results. A run whose file is corrupt counts as unfinished, and is listed in `problems`.

    Raises:
        InputError: if the directory has no experiment, its plan is corrupt, or a file has a newer format.
    """
    return Store(folder).load_results()


def write_table(results: Results) -> None:
    files.write_atomically(results.folder / TABLE, format_results_csv(results.runs))


def format_results_csv(runs: list[Run]) -> str:
    """Return the text of results.csv. Version 1's columns come first; options and grids add columns."""
    scores = list(map(_get_optional_scores, runs))
    if any(run.is_estimate for run in runs):  # Exact runs get it too, so that a filter on it keeps them.
        scores = [values | {"converged": run.converged} for run, values in zip(runs, scores, strict=True)]
    score_columns = list(dict.fromkeys(name for values in scores for name in values))
    option_columns = [name for name in OPTIONS if any(name in run.options for run in runs)]
    grid_columns = list(dict.fromkeys(name for run in runs for name in run.grid if name != "steps"))
    header = [*_COLUMNS, *score_columns, *option_columns]
    header += [f"grid.{name}" if name in header else name for name in grid_columns]
    rows = []
    for run, values in zip(runs, scores, strict=True):
        row = [_get_column_value(run, name) for name in _COLUMNS]
        row += [*map(values.get, score_columns), *map(run.options.get, option_columns)]
        grid = {
            name: value if isinstance(value, str | int | float) else json.dumps(value)
            for name, value in run.grid.items()
        }
        rows.append([*row, *map(grid.get, grid_columns)])
    return format_csv(header, rows)


def _get_column_value(run: Run, name: str) -> Any:
    value = _TABLE_VERSION if name == "format_version" else getattr(run, name)
    return None if isinstance(value, float) and math.isnan(value) else value


def _get_optional_scores(run: Run) -> dict[str, Any]:
    """Return the columns that only estimates, families and runs with notes have."""
    values: dict[str, Any] = {}
    if run.interval:
        values |= {"is_estimate": True, "ratio_low": run.interval[0], "ratio_high": run.interval[1]}
        values["episode_steps"] = run.episode_steps
    if run.sampled_interval:
        values |= {"sampled_low": run.sampled_interval[0], "sampled_high": run.sampled_interval[1]}
        values["sampled_converged"] = run.sampled_converged
    if run.target_margin:
        values["target_margin"] = run.target_margin
    if run.splits:
        values |= {f"{name}_score": split.ratio for name, split in run.splits.items()}
        values |= {"training_lines": run.n_lines, "is_upper_bound": run.is_upper_bound}
        values["ratio_by_test_line"] = json.dumps(run.splits["test"].ratios.tolist(), separators=(",", ":"))
    elif run.is_upper_bound:
        values["is_upper_bound"] = True
    if run.notes:
        values["notes"] = " ".join(run.notes)
    return values
