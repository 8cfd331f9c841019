"""Execute runs in local processes or on a Dask cluster, and yield their outcomes as they finish.

Each run of a custom agent gets a new subprocess, so that no module state persists from the previous run.
"""

import ctypes
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil

from tandem_gym import __version__
from tandem_gym.errors import InputError, require_extra
from tandem_gym.experiments.execution import Outcome, execute_run
from tandem_gym.experiments.run_spec import RunSpec

CONNECT_SECONDS = 10
_POLL_SECONDS = 0.25
# PJRT_NPROC is the size of JAX's thread pool.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PJRT_NPROC"), "1")
_PR_SET_PDEATHSIG = 1
# Not `multiprocessing`, which a Dask worker may not use, and which would import the user's script again.
_PROGRAM = """
import pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:] = pickle.load(sys.stdin.buffer)
from tandem_gym.experiments.workers import run_subprocess
run_subprocess(*pickle.load(sys.stdin.buffer))
"""
_run_lock = threading.Lock()
Outcomes = Generator[Outcome, None, None]


def _exit_with_parent(parent_pid: int) -> None:
    """Ignore SIGINT, which the parent handles, and exit when the parent does, even after SIGKILL."""

    def poll_parent() -> None:
        # Not `os.getppid`: on Windows a venv's launcher is the parent, and a dead parent's pid persists.
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent_pid)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.05)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":  # The kernel's signal works even while compiled code holds the GIL.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    threading.Thread(target=poll_parent, daemon=True).start()


def _execute_isolated(spec: RunSpec) -> Outcome:
    if spec.agent.custom is None:
        return execute_run(spec)
    with tempfile.TemporaryDirectory(prefix="tandem-gym-") as directory:
        output, scratch = Path(directory, "outcome"), Path(directory, "files").resolve()
        arguments = replace(spec, directory=spec.directory or scratch), output, os.getpid()
        request = pickle.dumps(sys.path) + pickle.dumps(arguments)
        child = subprocess.run([sys.executable, "-c", _PROGRAM], input=request, env=os.environ | _ONE_THREAD)
        error = f"the worker returned no result: exit status {child.returncode}"
        outcome = pickle.loads(output.read_bytes()) if output.exists() else Outcome(spec.key, error=error)
        paths = filter(Path.is_file, scratch.rglob("*"))
        files = {path.relative_to(scratch).as_posix(): path.read_bytes() for path in paths}
        return outcome._replace(files=files)


def run_subprocess(spec: RunSpec, output: Path, parent_pid: int) -> None:
    """Execute the run, and write its outcome to `output`. This is the subprocess's entry point."""
    _exit_with_parent(parent_pid)
    output.write_bytes(pickle.dumps(execute_run(spec)))
    # Threads that the agent left running must not block the worker.
    if any(not thread.daemon for thread in threading.enumerate() if thread is not threading.main_thread()):
        sys.stderr.flush()
        os._exit(0)


def execute_locally(specs: Sequence[RunSpec], jobs: int) -> Outcomes:
    """Execute the runs in `jobs` pools of one process each, so that a crash affects only one run."""
    from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

    # A pool replaces a worker whose memory has grown, as it does on importing torch. Nothing is lost.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs", module="joblib")

    def create_pool() -> Any:
        return ProcessPoolExecutor(1, env=_ONE_THREAD, initializer=_exit_with_parent, initargs=(os.getpid(),))

    pending = list(reversed(specs))
    idle = [create_pool() for _ in range(min(jobs, len(specs)))]
    busy: dict[Future[Outcome], tuple[Any, RunSpec]] = {}
    try:
        while pending or busy:
            while pending and idle:
                pool, spec = idle.pop(), pending.pop()
                busy[pool.submit(_execute_isolated, spec)] = pool, spec
            # On Windows, Ctrl-C cannot interrupt a wait that has no timeout.
            for future in wait(busy, _POLL_SECONDS, FIRST_COMPLETED).done:
                pool, spec = busy.pop(future)
                error = future.exception()
                idle.append(create_pool() if isinstance(error, BrokenProcessPool) else pool)
                yield _make_failed_outcome(spec, error) if error else future.result()
    finally:
        for pool in idle:
            pool.shutdown()
        for pool, _ in busy.values():
            pool.shutdown(kill_workers=True)


def _make_failed_outcome(spec: RunSpec, error: BaseException) -> Outcome:
    message = " ".join(str(error).split())
    return Outcome(spec.key, error=f"the worker returned no result: {type(error).__name__}: {message}")


def _execute_remotely(spec: RunSpec, version: str) -> Outcome:
    if version != __version__:
        return Outcome(spec.key, error=f"the worker has tandem-gym {__version__}, expected {version}")
    with _run_lock:  # Runs seed the process's global generators.
        return _execute_isolated(spec)


def _poll_workers(client: Any, address: str, stop: threading.Event) -> None:
    """Print a message whenever the cluster becomes empty or a worker joins an empty cluster."""
    had_workers = was_empty = False
    while not stop.wait(_POLL_SECONDS):
        with suppress(OSError, RuntimeError):  # If the scheduler is lost, the futures fail with the reason.
            is_empty = not client.nthreads()
            if is_empty and not was_empty:
                status = "has no worker left" if had_workers else "has no worker yet"
                print(f"The cluster {status}. Waiting for workers to join {address}.", file=sys.stderr)
            elif was_empty and not is_empty:
                print("A worker has joined.", file=sys.stderr)
            had_workers |= not is_empty
            was_empty = is_empty


def execute_on_cluster(specs: Sequence[RunSpec], address: str) -> Outcomes:
    """Execute the runs on a Dask cluster, which repeats the runs of a worker that dies."""
    require_extra("cluster", "distributed")
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client, ExitStack() as stack:
        # In a thread, since fetching a lost result blocks until a worker joins.
        stop = threading.Event()
        poller = threading.Thread(target=_poll_workers, args=(client, address, stop), daemon=True)
        poller.start()
        stack.callback(poller.join, CONNECT_SECONDS)
        stack.callback(stop.set)
        with warnings.catch_warnings(action="ignore"):  # Dask warns if an agent contains a large array.
            futures = {client.submit(_execute_remotely, run, __version__, pure=False): run for run in specs}
        for future in as_completed(futures, loop=client.loop):
            spec = futures.pop(future)
            try:
                outcome = future.result()
            except Exception as error:
                outcome = _make_failed_outcome(spec, error)
            yield outcome
