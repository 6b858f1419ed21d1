"""Kill a campaign at random moments, resume it, and count the results lost or doubled."""

import multiprocessing
import random
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from tqdm import tqdm

from benchmarks.measure import table, timed
from gp_acq import Campaign

BOUNDS = [[0.0] * 4, [1.0] * 4]
# Imported once for all the processes. Torch would import the last in each one's first fit.
PRELOAD = ["gp_acq", "torch.fx.experimental.symbolic_shapes"]


def by_tell(path: Path, saved: Connection) -> None:
    """Ask and tell with no model, so that most kills land inside a save."""
    campaign = Campaign(BOUNDS, path=path, n_init=4096)
    while True:
        X = campaign.pending if len(campaign.pending) else campaign.ask(16)
        for x in X.tolist():
            campaign.tell(x, sum(x))
            saved.send(x)


def by_run(path: Path, saved: Connection) -> None:
    """The whole loop. A result counts as told once the simulator is called again."""
    tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which each kill would leak.
    last = []

    def simulator(X):
        if last:
            saved.send(last.pop())
        last.extend(X.tolist())
        return sum(last[0])

    Campaign(BOUNDS, path=path).run(simulator, n=10_000, progress=False)


def kill_and_resume(loop, path: Path, kills: int, window: float) -> tuple[int, int, int]:
    """The numbers of results told, lost and doubled, with each kill at most `window` seconds in."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOAD)
    moments, told = random.Random(0), []
    for _ in range(kills):
        reader, writer = context.Pipe(duplex=False)
        process = context.Process(target=loop, args=(path, writer))
        process.start()
        writer.close()
        try:
            told.append(tuple(reader.recv()))  # Raises if the campaign could not resume.
            time.sleep(moments.uniform(0, window))
        finally:
            process.kill()
            process.join()
        with reader, suppress(EOFError):
            while True:
                told.append(tuple(reader.recv()))
    campaign = Campaign.load(path)
    stored = Counter(zip(map(tuple, campaign.X.tolist()), campaign.Y[:, 0].tolist(), strict=True))
    lost = sum((x, sum(x)) not in stored for x in told)
    doubled = stored.total() - len(stored) + len(told) - len(set(told))
    return len(told), lost, doubled


def save_time(path: Path, n: int) -> float:
    """The milliseconds that one `tell` takes in a campaign of `n` results."""
    campaign = Campaign(BOUNDS, path=path, seed=0, n_init=2 * n)
    X = campaign.domain.sample(n + 10, seed=0)
    campaign.tell(X[:n], X[:n].sum(1))
    rest = iter(X[n:])
    return 1000 * timed(lambda: campaign.tell(next(rest), 0.0), repeats=10)[0]


def main() -> None:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        loops = [("ask and tell", by_tell, 0.3), ("run", by_run, 1.5)]
        rows = [
            (name, 20, *kill_and_resume(loop, Path(folder, f"{name}.json"), 20, window), "0, 0")
            for name, loop, window in loops
        ]
        table(["Loop", "Kills", "Results told", "Lost", "Doubled", "Target"], rows)
        table(
            ["Results in the file", "One `tell` (ms)"],
            [(n, save_time(Path(folder, f"{n}.json"), n)) for n in (100, 2000)],
        )
    if any(row[3] or row[4] for row in rows):
        raise SystemExit("Results were lost or doubled.")


if __name__ == "__main__":
    main()
