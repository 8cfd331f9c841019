"""Timing that is robust to a noisy machine."""

import os
import statistics
import time
from collections.abc import Callable


def measure_time(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def measure_median_times(functions: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Return each function's median time after a warm-up. Interleaving spreads noise equally."""
    rounds = [
        {name: measure_time(function) for name, function in functions.items()} for _ in range(repeats + 1)
    ]
    return {name: statistics.median(times[name] for times in rounds[1:]) for name in functions}


def measure_cpu_time(work: Callable[[], object]) -> float:
    """Return the mean CPU time of a call, child processes included, over at least 30 ms."""

    def read_clock() -> float:
        times = os.times()
        return time.process_time() + times.children_user + times.children_system

    start, call_count = read_clock(), 0
    while (elapsed := read_clock() - start) < 0.03:
        work()
        call_count += 1
    return elapsed / call_count


def measure_cpu_ratio(work: Callable[[], object], baseline: Callable[[], object]) -> float:
    """Return the median ratio of alternating rounds, after one that compiles. Slow work gets one round."""
    round_count = 5 if measure_cpu_time(work) + measure_cpu_time(baseline) < 1 else 1
    return statistics.median(measure_cpu_time(work) / measure_cpu_time(baseline) for _ in range(round_count))


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for row in header, ["---"] * len(header), *rows:
        print(f"| {' | '.join(row)} |")
    print(flush=True)
