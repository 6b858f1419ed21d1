"""Kill a campaign at random moments, resume it, and count the results lost or doubled."""

import json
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
    """`run`, with no model. A result counts as told once the simulator is called again."""
    tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which each kill would leak.
    last = []

    def simulator(X):
        if last:
            saved.send(last.pop())
        last.extend(X.tolist())
        return [sum(last[0])]

    Campaign(BOUNDS, path=path, n_init=4096).run(simulator, n=4096, progress=False)


def migrating(path: Path, saved: Connection) -> None:
    """Tell results to a version 1 file. The clock starts just before the save that migrates it."""
    campaign, points = Campaign.load(path), random.Random(0)
    saved.send(None)
    while True:
        x = [points.random() for _ in range(4)]
        campaign.tell(x, sum(x))
        saved.send(x)


def killed(loop, path: Path, delay: float) -> list[tuple[float, ...]]:
    """The points that `loop` reports as saved, if it is killed `delay` seconds after the first."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOAD)
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=loop, args=(path, writer))
    process.start()
    writer.close()
    try:
        told = [reader.recv()]  # Raises if the campaign could not resume.
        time.sleep(delay)
    finally:
        process.kill()
        process.join()
    with reader, suppress(EOFError):
        while True:
            told.append(reader.recv())
    return [tuple(x) for x in told if x]


def audit(path: Path, told: list[tuple[float, ...]]) -> tuple[int, int, int]:
    """The numbers of results told, lost and doubled."""
    campaign = Campaign.load(path)
    stored = Counter(zip(map(tuple, campaign.X.tolist()), campaign.Y[:, 0].tolist(), strict=True))
    lost = sum((x, sum(x)) not in stored for x in told)
    doubled = stored.total() - len(stored) + len(told) - len(set(told))
    return len(told), lost, doubled


def kill_and_resume(loop, path: Path, kills: int, window: float) -> tuple[int, int, int]:
    """`audit` after resuming one file again and again, each kill at most `window` seconds in."""
    moments = random.Random(0)
    return audit(
        path, [x for _ in range(kills) for x in killed(loop, path, moments.uniform(0, window))]
    )


def kill_migrations(path: Path, kills: int) -> dict[str, list[tuple[int, int, int]]]:
    """Each `audit` of a fresh version 1 file that was killed and resumed, by the state left."""
    moments, audits, delay = random.Random(1), {}, 0.01
    old = [tuple(moments.random() for _ in range(4)) for _ in range(200)]
    domain = {"type": "Box", "dtype": "float64", "bounds": BOUNDS}
    settings = {"kind": "Campaign", "domain": domain, "criterion": "imse", "seed": 0}
    settings |= {"measure": None, "kernel": None, "noise": None, "n_init": 4096, "refit_every": 1}
    runs = [{"id": i, "status": "done", "x": x, "y": [sum(x)]} for i, x in enumerate(old)]
    document = {"format": "gp_acq.campaign", "version": 1, "settings": settings}
    for _ in range(kills):
        path.write_text(json.dumps(document | {"runs": runs, "history": []}))
        told = killed(migrating, path, delay * moments.uniform(0.9, 1.1))
        if json.loads(path.read_text())["version"] > 1:
            state, delay = "after the rename", delay * 0.9  # Home in on the moment of the save.
        elif path.with_name(f".{path.name}.tmp").exists():
            state = "with the draft begun"
        else:
            state, delay = "before the draft", delay * 1.1
        with Campaign.load(path) as resumed:
            resumed.tell([0.5] * 4, 2.0)
        audits.setdefault(state, []).append(audit(path, [*old, *told, (0.5,) * 4]))
    return audits


def save_time(path: Path, n: int) -> float:
    """The milliseconds that one `tell` takes in a campaign of `n` results."""
    campaign = Campaign(BOUNDS, path=path, seed=0, n_init=2 * n)
    X = campaign.domain.sample(n + 10, seed=0)
    campaign.tell(X[:n], X[:n].sum(1))
    rest = iter(X[n:])
    return 1000 * timed(lambda: campaign.tell(next(rest), 0.0), repeats=10)[0]


def main() -> None:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        rows = [
            (name, 70, *kill_and_resume(loop, Path(folder, f"{name}.json"), 70, 0.03))
            for name, loop in [("ask and tell", by_tell), ("run", by_run)]
        ]
        rows += [
            (f"migration, {state}", len(audits), *map(sum, zip(*audits, strict=True)))
            for state, audits in sorted(kill_migrations(Path(folder, "old.json"), 60).items())
        ]
        table(["Loop", "Kills", "Results checked", "Lost", "Doubled"], rows)
        table(
            ["Results in the file", "One `tell` (ms)"],
            [(n, save_time(Path(folder, f"{n}.json"), n)) for n in (100, 2000)],
        )
    if any(row[3] or row[4] for row in rows):
        raise SystemExit("Results were lost or doubled.")


if __name__ == "__main__":
    main()
