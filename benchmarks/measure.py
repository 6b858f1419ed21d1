"""Timing, memory and tables, shared by the benchmarks."""

import multiprocessing
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

OUTPUT = Path("output")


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
