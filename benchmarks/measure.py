"""Timing, memory and tables, shared by the benchmarks."""

import argparse
import json
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

OUTPUT = Path("output")


def kept_in(path: Path, work: Callable[[], dict]) -> dict:
    """What `work` finds on one thread, with its seconds. It is done only if the file is missing."""
    if not path.exists():
        torch.set_num_threads(1)
        with warnings.catch_warnings(action="ignore"):
            seconds, found = timed(work, repeats=1)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(found | {"seconds": seconds}))
    return json.loads(path.read_text())


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest wall time of `work` in seconds, and its last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_child(function: Callable[..., Any], *args: Any) -> Any:
    """Call a module-level function in a fresh process, which has its own peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def memory_mb(peak: bool = False) -> float:
    """This process's resident memory, now or at its peak. Linux only."""
    field = "VmHWM:" if peak else "VmRSS:"
    return int(Path("/proc/self/status").read_text().split(field)[1].split()[0]) / 1024


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, with floats to three digits."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        cells = (f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else cell for cell in row)
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def save_figure(figure: Any, name: str) -> None:
    """Save a matplotlib figure as `output/<name>.png`."""
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=110, bbox_inches="tight")
    print(f"\nSaved {OUTPUT / name}.png")


def studies(headers: dict[Any, Sequence[str]], description: str | None, seeds: int) -> None:
    """Print the tables that the command line names, or all, on one thread.

    Each study is a function from seeds to rows.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*")
    parser.add_argument("--seeds", type=int, default=seeds)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        for study, header in headers.items():
            if study.__name__ in arguments.studies or not arguments.studies:
                table(header, study(range(arguments.seeds)))
