"""No order of asks, results, failures, cancellations, retractions and reloads loses a run."""

import itertools
import math
import tempfile
import warnings
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from gp_acq import Box, Campaign, Pool

SQUARE = Box([[0, 0], [100, 100]])


def some(*statuses):
    return precondition(lambda self: self.having(*statuses))


class Lab(RuleBasedStateMachine):
    """The notebook has what each run should be, by its id. Results are all different."""

    @initialize(on_pool=st.booleans())
    def start(self, on_pool):
        self.folder = tempfile.TemporaryDirectory()
        self.path, self.on_pool = Path(self.folder.name, "c.json"), on_pool
        domain = Pool(SQUARE.sample(400, seed=0)) if on_pool else SQUARE
        self.campaign = Campaign(domain, path=self.path, seed=0, n_init=300)
        self.notebook, self.values, self.strays = {}, itertools.count(1.0), itertools.count()

    def teardown(self):
        if hasattr(self, "folder"):
            self.campaign.close()
            self.folder.cleanup()

    def having(self, *statuses):
        return [id for id, run in self.notebook.items() if run["status"] in statuses]

    def pick(self, data, *statuses):
        ids = st.lists(st.sampled_from(self.having(*statuses)), min_size=1, unique=True)
        return [self.notebook[id] for id in data.draw(ids)]

    def tell(self, runs):
        columns = {f"x{j}": [run["told"][j] for run in runs] for j in range(2)}
        with warnings.catch_warnings(action="ignore"):
            self.campaign.tell(columns | {"y": [run["y"] for run in runs]})

    def add(self, x, **entries):
        self.notebook[len(self.notebook)] = run = {"x": x, "told": x, "y": None, **entries}
        return run

    def finish(self, run, works):
        run |= {"status": "done", "y": next(self.values)} if works else {"status": "failed"}

    @rule(q=st.integers(1, 4))
    def ask(self, q):
        for x in self.campaign.ask(q).tolist():
            self.add(x, status="pending")

    @some("pending")
    @rule(data=st.data(), digits=st.sampled_from([1, 3, 17]), with_old_rows=st.booleans())
    def answer(self, data, digits, with_old_rows):
        old = self.having("done", "failed", "retracted") if with_old_rows else []
        runs = self.pick(data, "pending")
        for run in runs:
            run["told"] = [round(x, digits) for x in run["x"]]
            run["x"] = run["x"] if self.on_pool else run["told"]
            self.finish(run, works=data.draw(st.booleans()))
        self.tell(data.draw(st.permutations(runs + [self.notebook[id] for id in old])))

    @rule(works=st.booleans())
    def tell_one_of_a_crowd_that_was_not_asked(self, works):
        run = self.add([-2 - 0.02 * next(self.strays), 50.0])
        self.finish(run, works)
        self.tell([run])

    @some("done")
    @rule(data=st.data())
    def replicate(self, data):
        run = self.add(self.pick(data, "done")[0]["x"])
        self.finish(run, works=True)
        self.tell([run])

    @some("failed")
    @rule(data=st.data())
    def mend(self, data):
        runs = self.pick(data, "failed")
        for run in runs:
            self.finish(run, works=True)
        self.tell(runs)

    @some("done", "failed", "retracted")
    @rule(data=st.data())
    def tell_again(self, data):
        self.tell(self.pick(data, "done", "failed", "retracted"))

    @some("pending", "failed")
    @rule(data=st.data())
    def cancel(self, data):
        runs = self.pick(data, "pending", "failed")
        self.campaign.cancel([run["x"] for run in runs])
        for run in runs:
            run["status"] = "cancelled"

    @some("done")
    @rule(data=st.data())
    def retract(self, data):
        id = data.draw(st.sampled_from(self.having("done")))
        self.campaign.retract(id)
        self.notebook[id]["status"] = "retracted"

    @rule()
    def reload(self):
        self.campaign.close()
        self.campaign = Campaign.load(self.path)

    @invariant()
    def the_campaign_has_what_the_notebook_has(self):
        found = {
            run["id"]: (run["status"], run["x"], run.get("y", [math.inf])[0])
            for run in self.campaign.runs
        }
        expected = {
            id: (run["status"], run["x"], run["y"] or math.inf) for id, run in self.notebook.items()
        }
        assert found == expected


TestLab = Lab.TestCase
TestLab.settings = settings(
    max_examples=30, stateful_step_count=25, deadline=None, derandomize=True, database=None
)
