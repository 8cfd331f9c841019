import csv
import json

import pytest

from scripts import publish as script
from tandem_gym import InputError
from tandem_gym.experiments import published, runner
from tandem_gym.experiments.execution import execute_run
from tandem_gym.experiments.store import Store

PLAN = """
seeds = 3
steps = 2000
[[sweep]]
agents = ["greedy", "rvi-q"]
[[sweep]]
envs = ["TandemTwoStationsFamily-v0"]
agents = ["greedy"]
seeds = 1
"""


class Project:
    """Published files from an earlier version of the source, and a log of the runs executed since."""

    def __init__(self, directory, monkeypatch):
        self.plan, self.packed, self.table = (
            directory / name for name in ("plan.toml", "runs.gz", "runs.csv")
        )
        self.directory = directory
        self.executed = []
        self.interrupt_after = None
        self.plan.write_text(PLAN)
        monkeypatch.setattr(runner.workers, "execute_locally", self.run_locally)
        self.publish("first")
        self.edit_runs(lambda run: run["source"].update(package="earlier"))

    def run_locally(self, specs, jobs):
        for spec in specs:
            if len(self.executed) == self.interrupt_after:
                raise KeyboardInterrupt
            self.executed.append(spec.agent.name)
            yield execute_run(spec)

    def publish(self, directory="second", trust="none"):
        self.executed = []
        return script.publish(self.plan, self.directory / directory, self.packed, self.table, 1, trust)

    def edit_runs(self, change, agent=None):
        runs = published.read_packed(self.packed)
        for run in runs:
            if agent in (None, run["spec"]["agent"]):
                change(run)
        published.write_packed(runs, self.packed)

    def read_files(self):
        return self.packed.read_bytes(), self.table.read_bytes()


@pytest.fixture
def project(tmp_path, monkeypatch):
    return Project(tmp_path, monkeypatch)


def corrupt_run(run):
    run["ratio"] = run["curve"]["ratio"][-1] = 0.123


def test_confirmed_runs_are_kept_byte_for_byte(project):
    before = project.read_files()
    assert project.table.read_bytes() == (project.directory / "first" / "results.csv").read_bytes()
    assert "0 new, 7 confirmed by 3 check runs, and 0 kept" in project.publish()
    assert project.executed == ["greedy", "rvi-q", "greedy"]
    assert project.read_files() == before


def test_run_is_not_confirmed_by_one_with_another_outcome(project):
    def mark_slowest_as_deadlock(run):
        if run["spec"]["seed"] == 2:
            run.update(deadlocks=True, seconds=1e6)

    project.edit_runs(mark_slowest_as_deadlock, "rvi-q")
    assert "1 new, 6 confirmed" in project.publish()
    assert not any(run.deadlocks for run in published.unpack_runs(project.packed))


def test_reruns_irreproducible_runs_and_adds_new_ones(project):
    expected = [run.ratio for run in published.unpack_runs(project.packed)]
    project.edit_runs(corrupt_run, "rvi-q")
    project.plan.write_text(PLAN + '[[sweep]]\nagents = ["fixed"]\nseeds = 2')
    assert "5 new, 4 confirmed" in project.publish()
    assert sorted(project.executed) == ["fixed"] * 2 + ["greedy"] * 2 + ["rvi-q"] * 3
    ratios = [run.ratio for run in published.unpack_runs(project.packed)]
    assert ratios[:7] == expected
    with project.table.open(encoding="utf-8") as file:
        assert [float(row["ratio"]) for row in csv.DictReader(file)] == ratios


@pytest.mark.parametrize("finished_count", [2, 4])
def test_interruption_keeps_files_and_restart_repeats_no_run(project, finished_count):
    project.edit_runs(corrupt_run, "rvi-q")
    before = project.read_files()
    project.interrupt_after = finished_count
    with pytest.raises(KeyboardInterrupt):
        project.publish()
    assert project.read_files() == before
    project.interrupt_after = None
    assert "3 new, 4 confirmed" in project.publish()
    assert len(project.executed) == 5 - finished_count


def test_trusted_runs_are_not_counted_as_confirmed(project):
    project.edit_runs(corrupt_run, "rvi-q")
    assert "0 new, 0 confirmed by 0 check runs, and 7 kept unchecked" in project.publish(trust="all")
    assert project.executed == []
    assert "3 new" in project.publish(trust="networks")


@pytest.mark.parametrize("name", ["ratio", "profit", "throughput", "optimum", "wip", "deadlocks"])
def test_check_run_compares_every_number(project, name):
    project.edit_runs(lambda run: run.update({name: True if name == "deadlocks" else 0.123}), "rvi-q")
    assert "3 new, 4 confirmed" in project.publish()


def test_trust_does_not_extend_to_stored_runs(project):
    project.packed.unlink()
    for path in (project.directory / "first" / "runs").glob("*rvi-q*.json"):
        stored = json.loads(path.read_text())
        corrupt_run(stored)
        stored["source"]["package"] = "earlier"
        path.write_text(json.dumps(stored))
    project.publish("first", trust="all")
    assert project.executed
    assert min(run.ratio for run in published.unpack_runs(project.packed)) > 0.123


def test_dropped_runs_are_counted(project):
    project.plan.write_text('agents = ["greedy"]\nseeds = 1\nsteps = 2000')
    assert "Dropped 6" in project.publish()


def test_failed_run_publishes_nothing(project, monkeypatch):
    before = project.read_files()
    monkeypatch.setattr("tandem_gym.experiments.execution._train_and_score", lambda *_: 1 / 0)
    with pytest.raises(InputError, match="nothing is published"):
        project.publish()
    assert project.read_files() == before
    assert not Store(project.directory / "second").load_results().runs
