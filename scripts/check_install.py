"""Build the package, install it as a user would, and run it from another directory: make check-install

Add PYTHON=... for another Python. It needs the package index, git and a POSIX system. The git install
uses the last commit. On the lowest Python that pyproject.toml allows, it ends by running the tests on the
lowest version of every dependency.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

ROOT = Path(__file__).resolve().parent.parent
PYTHON = sys.argv[1] if sys.argv[1:] else sys.executable
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
SHIPPED = (
    "py.typed",
    "agents/tuned.toml",
    "cli/optima.json",
    "report/templates/report.html",
    "report/templates/report.css",
)
SMOKE_TEST = """
import importlib.util, gymnasium as gym
env = gym.make("tandem_gym:TandemLine-v0", render_mode="rgb_array")
env.reset(seed=0), env.step(5), env.render()
import tandem_gym
assert "site-packages" in tandem_gym.__file__ and not importlib.util.find_spec("torch")
assert abs(tandem_gym.solve("TandemFourStations-v0").throughput - 2.866988082) < 1e-8
from tandem_gym.experiments import published_runs
assert any(run.curve for run in published_runs())
"""


def run_command(*command: object, status: int = 0, cwd: Path | None = None) -> str:
    process = subprocess.run(list(map(str, command)), capture_output=True, text=True, cwd=cwd)
    if process.returncode != status:
        sys.exit(f"{command} exited with status {process.returncode}:\n{process.stdout}{process.stderr}")
    return process.stdout + process.stderr


def assert_condition(condition: object, label: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {label}")
    print(f"ok: {label}", flush=True)


def install_packages(directory: Path, *requirements: object, is_constrained: bool = True) -> Path:
    """Install into the venv in `directory`, creating it if necessary. Return its bin directory."""
    if not directory.exists():
        run_command(PYTHON, "-m", "venv", directory)
    constraints = ["--constraint", ROOT / "constraints.txt"] if is_constrained else []
    run_command(directory / "bin/pip", "install", *constraints, *requirements)
    return directory / "bin"


def check_base_install(bin_dir: Path, label: str, *prefix: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        directory, command = Path(name), (*prefix, bin_dir / "tandem-gym")
        run_command(*prefix, bin_dir / "python", "-c", SMOKE_TEST, cwd=directory)
        assert_condition(
            "6.142088853" in run_command(*command, "solve", cwd=directory), f"{label}: gym.make and solve"
        )
        run_command(*command, "train", "--agent", "differential-q", "--seeds", 2, cwd=directory)
        assert_condition(
            "differential-q" in (directory / "runs/report.html").read_text(), f"{label}: train and its report"
        )
        error = run_command(*command, "train", "--agent", "ppo", status=2, cwd=directory)
        assert_condition(
            "[baselines]" in error and error.count("\n") == 1, f"{label}: a missing extra is named"
        )


def check_read_only_install(bin_dir: Path) -> None:
    """Run with a read-only venv and home directory, so that Numba cannot write its cache."""
    # Root ignores file permissions unless it drops this capability.
    prefix: tuple[str, ...] = ("setpriv", "--bounding-set=-dac_override") if os.geteuid() == 0 else ()
    prefix += ("env", f"HOME={bin_dir.parent}", f"XDG_CACHE_HOME={bin_dir.parent}")
    prefix += (f"MPLCONFIGDIR={bin_dir.parent.parent / 'matplotlib'}",)
    run_command("chmod", "-R", "a-w", bin_dir.parent)
    try:
        check_base_install(bin_dir, "wheel, read-only", *prefix)
        assert_condition(not list(bin_dir.parent.rglob("*.nbi")), "wheel, read-only: nothing was cached")
    finally:
        run_command("chmod", "-R", "u+w", bin_dir.parent)


def check_baselines_extra(directory: Path, requirement: str, label: str) -> None:
    install_packages(directory, "torch")
    bin_dir = install_packages(directory, requirement)
    table = run_command(bin_dir / "tandem-gym", "train", "--seeds", 1, "--steps", 50_000, cwd=directory)
    assert_condition("ppo" in table and "dqn" in table, f"{label} with baselines: train")


def get_lower_bound(allowed: SpecifierSet, name: str) -> str:
    bounds = [specifier.version for specifier in allowed if specifier.operator == ">="]
    if not bounds:
        sys.exit(f"FAILED: pyproject.toml has no lower bound for {name}")
    return bounds[0]


def pin_lowest_versions() -> list[str]:
    """Return each runtime dependency, including those of extras, pinned to its lower bound."""
    extras = [group for name, group in PROJECT["optional-dependencies"].items() if name != "dev"]
    requirements = [Requirement(text) for group in (PROJECT["dependencies"], *extras) for text in group]
    return [f"{item.name}=={get_lower_bound(item.specifier, item.name)}" for item in requirements]


def run_tests(bin_dir: Path, source: Path, label: str, *selection: str) -> None:
    summary = run_command(bin_dir / "pytest", "--quiet", *selection, cwd=source).strip().splitlines()[-1]
    assert_condition("passed" in summary, f"{label}: {summary}")


def check_lowest_versions(directory: Path, wheel: Path, source: Path) -> None:
    bin_dir = install_packages(directory, f"{wheel}[dev]", *pin_lowest_versions(), is_constrained=False)
    # The manual's examples show what the newest versions print.
    selection = "--ignore=tests/test_docs.py", "--numprocesses=2", "--dist=worksteal"
    run_tests(bin_dir, source, "the tests on the lowest versions", *selection)


def main(work_dir: Path) -> None:
    python_version = run_command(PYTHON, "--version")
    print(python_version, end="")
    run_command(
        sys.executable, "-m", "build", "--outdir", work_dir, ROOT
    )  # The wheel is built from the sdist.
    [wheel], [sdist] = work_dir.glob("*.whl"), work_dir.glob("*.tar.gz")
    names = zipfile.ZipFile(wheel).namelist()
    assert_condition(all(f"tandem_gym/{name}" in names for name in SHIPPED), "the wheel ships its data files")
    assert_condition(all(name.startswith("tandem_gym") for name in names), "the wheel holds one package")

    check_read_only_install(install_packages(work_dir / "wheel", wheel))
    check_base_install(work_dir / "wheel/bin", "wheel")
    check_baselines_extra(work_dir / "wheel", f"{wheel}[baselines]", "wheel")
    check_base_install(install_packages(work_dir / "git", f"git+{ROOT.as_uri()}"), "git URL")
    # By name, as the error for a missing extra advises: pip adds to the installed package.
    check_baselines_extra(work_dir / "git", "tandem-gym[baselines]", "git URL")

    shutil.unpack_archive(sdist, work_dir / "source")
    [source] = work_dir.glob("source/*")
    test_packages = "gymnasium", "pytest", "hypothesis", "pettingzoo", "mo-gymnasium", "jax", "optax"
    bin_dir = install_packages(work_dir / "wheel", "--upgrade", *test_packages)
    version = run_command(bin_dir / "python", "-c", "import gymnasium; print(gymnasium.__version__, end='')")
    run_tests(bin_dir, source, f"the env tests on Gymnasium {version}", "tests/envs")

    lowest_python = get_lower_bound(SpecifierSet(PROJECT["requires-python"]), "Python")
    if python_version.startswith(f"Python {lowest_python}."):
        check_lowest_versions(work_dir / "lowest", wheel, source)
    else:  # Old releases have no builds for newer Pythons.
        print(f"not run: the tests on the lowest versions, which need PYTHON=python{lowest_python}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
