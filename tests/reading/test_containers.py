"""One set of runs in any container gives the same campaign, or is refused with its cause."""

import collections
import csv
import dataclasses
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gp_acq import Box, Campaign, Emulator, Pool, Space


def named_tuples(frame):
    Row = collections.namedtuple("Row", frame.columns)
    return [Row(*row) for row in frame.itertuples(index=False)]


def with_units(frame):
    return frame.set_axis(pd.MultiIndex.from_product([frame.columns, ["mm"]]), axis=1)


def polars(frame):
    return pl.DataFrame(frame.to_dict("list"))


# Each makes a container of a frame. These must all be read.
READ = {
    "frame": lambda f: f,
    "nullable": lambda f: f.convert_dtypes(),
    "objects": lambda f: f.astype(object),
    "units": with_units,
    "groups": lambda f: pd.concat({"lab": f}, axis=1) if f.shape[1] > 1 else f,
    "to_dict list": lambda f: f.to_dict("list"),
    "to_dict records": lambda f: f.to_dict("records"),
    "itertuples": lambda f: f.itertuples(),
    "itertuples listed": lambda f: list(f.itertuples(index=False)),
    "to_records": lambda f: f.to_records(),
    "records listed": lambda f: list(f.to_records(index=False)),
    "structured": lambda f: np.asarray(f.to_records(index=False)),
    "arrays": lambda f: {name: f[name].to_numpy() for name in f},
    "tuples": lambda f: {name: tuple(f[name]) for name in f},
    "named tuples": named_tuples,
    "named columns": lambda f: collections.namedtuple("Table", f.columns)(**f.to_dict("list")),
    "generator": lambda f: (row for row in f.to_dict("records")),
    "ordered dicts": lambda f: tuple(f.to_dict("records", into=collections.OrderedDict)),
    "csv": lambda f: csv.DictReader(io.StringIO(f.to_csv(index=False))),
    "polars": polars,
    "polars dicts": lambda f: polars(f).to_dicts(),
    "polars columns": lambda f: polars(f).to_dict(),
    "polars rows": lambda f: polars(f).iter_rows(named=True),
    "polars structured": lambda f: polars(f).to_numpy(structured=True),
}
# Of these, only names or row labels that are known show which axis is which.
READ_IF_CLEAR = {
    "to_dict": lambda f: f.to_dict(),
    "to_dict series": lambda f: f.to_dict("series"),
    "to_dict index": lambda f: f.to_dict("index"),
    "dict of rows": lambda f: dict(f.iterrows()),
    "iterrows": lambda f: [row for _, row in f.iterrows()],
    "list of columns": lambda f: [f[name] for name in f],
    "polars list of columns": lambda f: polars(f).get_columns(),
}
REFUSED = {
    "split": lambda f: f.to_dict("split"),
    "tight": lambda f: f.to_dict("tight"),
    "lazy": lambda f: polars(f).lazy(),
    "pairs": lambda f: list(f.iterrows()),
    "text": lambda f: f.to_csv(),
    "set": lambda f: set(named_tuples(f)),
    "dataclasses": lambda f: [
        dataclasses.make_dataclass("Row", f.columns)(*row) for row in f.itertuples(index=False)
    ],
}
FORMS = READ | READ_IF_CLEAR | REFUSED
SPACE = {"heat": (0.0, 9.0), "size": [1, 2, 4], "metal": ["tin", "zinc"]}
INDEXES = {
    "default": lambda n: range(n),
    "numbers": lambda n: range(400, 400 + n),
    "text": lambda n: [f"run {i}" for i in range(n)],
}


def sheet(n, index):
    """Every cell of a row can be told from any other, so a swap cannot go unseen."""
    rows = np.arange(n)
    columns = {
        "heat": 0.5 + rows,
        "size": [(2, 1, 4)[i % 3] for i in rows],
        "metal": [("zinc", "tin")[i % 2] for i in rows],
        "lift": 10.0 + rows,
        "drag": 20.0 + rows,
    }
    return pd.DataFrame(columns, index=INDEXES[index](n))


def recorded(campaign, columns):
    return sorted(map(tuple, campaign.to_frame()[columns].to_numpy().tolist()))


def outcome(call):
    """The message of the error or the warning, if there is one."""
    with warnings.catch_warnings(action="error"):
        try:
            call()
        except (ValueError, UserWarning) as refusal:
            return str(refusal)


@settings(max_examples=600, deadline=None, derandomize=True, database=None)
@given(
    data=st.data(),
    n=st.integers(1, 5),
    m=st.integers(1, 2),
    index=st.sampled_from(list(INDEXES)),
    named=st.booleans(),
    forms=st.lists(st.sampled_from(list(FORMS)), min_size=1, max_size=2),
)
def test_any_container_in_any_order_gives_the_same_runs_or_says_why_not(
    data, n, m, index, named, forms
):
    inputs, outputs = list(SPACE) if named else ["heat", "size"], ["lift", "drag"][:m]
    campaign, whole = Campaign(SPACE if named else [[0, 0], [9, 9]], seed=0), sheet(n + 1, index)
    # The first run teaches it the names. Without a Space, nothing else could.
    knows_names = not named or data.draw(st.booleans())
    if knows_names:
        campaign.tell(whole[inputs][:1], whole[outputs][:1])
    frame = whole.iloc[data.draw(st.permutations(range(1, n + 1)))]

    def packed(form, columns):
        return FORMS[form](frame[data.draw(st.permutations(columns))])

    if len(forms) == 1:
        X, Y = packed(forms[0], inputs + outputs), data.draw(st.permutations(outputs))
    else:
        X, Y = packed(forms[0], inputs), packed(forms[1], outputs)
    before = campaign.runs
    if refusal := outcome(lambda: campaign.tell(X, Y)):
        assert campaign.runs == before and any(word in refusal for word in ("X", "Y", "column"))
        assert set(forms) & set(REFUSED if knows_names else REFUSED | READ_IF_CLEAR), refusal
    else:
        expected = whole[inputs + outputs][0 if knows_names else 1 :]
        assert recorded(campaign, inputs + outputs) == sorted(map(tuple, expected.values.tolist()))


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("form", READ | READ_IF_CLEAR)
def test_every_class_reads_as_a_campaign_does(form, index):
    frame, space = sheet(3, index)[["metal", "heat", "size"]], Space(SPACE)
    X = space.tensor(FORMS[form](frame))
    assert X.tolist() == [[0.5, 1, 1], [1.5, 0, 0], [2.5, 2, 1]]
    if form in READ:
        pool = Pool(FORMS[form](frame[["size", "heat"]]))
        assert (pool.columns, pool.points[0].tolist()) == (("size", "heat"), [2, 0.5])


def test_an_emulator_reads_the_values_of_a_dict_of_dicts():
    frame = sheet(6, "text")[::-1]
    emulator = Emulator.fit(frame.to_dict(), "lift", SPACE, structure=None)
    assert emulator.predict(frame.to_dict("index"))[0] == pytest.approx(frame.lift, abs=0.01)


@pytest.mark.parametrize("index", INDEXES)
def test_a_series_is_a_row_or_a_column(index):
    frame, campaign = sheet(4, index), Campaign(SPACE)
    campaign.tell(frame.iloc[0], "lift")
    campaign.tell(frame[1:3], frame.lift[1:3].rename(None))
    campaign.tell(frame[3:], frame.lift[3:])
    assert campaign.Y[:, 0].tolist() == frame.lift.tolist()


def test_results_by_row_label_are_paired_by_it():
    frame, campaign = sheet(3, "text"), Campaign(SPACE)
    campaign.tell(frame, frame.lift[::-1].to_dict())
    assert campaign.Y[:, 0].tolist() == frame.lift.tolist()


def test_columns_that_are_labelled_by_numbers_are_matched():
    X, campaign = Box([[0], [1]]).sample(4, seed=0), Campaign([[0], [1]])
    campaign.tell(X[:2], pd.DataFrame({400: [1, 2], 500: [10, 20]}))
    campaign.tell(X[2:3], pd.DataFrame({500.0: [30], 400.0: [3]}))
    campaign.tell(X[3], pd.Series({500: 40, 400: 4}))
    assert campaign.Y.tolist() == [[1, 10], [2, 20], [3, 30], [4, 40]]
    assert [campaign.emulator.output_index(each) for each in (500, "500", "y1", 1)] == [1] * 4


def test_containers_that_were_read_by_position_still_are_but_with_a_warning():
    space = {"a": (0, 9), "b": (0, 9)}
    for X in pd.DataFrame({7: [1], 8: [2]}), named_tuples(pd.DataFrame({"u": [1], "v": [2]})):
        with pytest.warns(UserWarning, match="taken in order"):
            (campaign := Campaign(space)).tell(X, [3.0])
        assert campaign.X.tolist() == [[1, 2]]
    with pytest.warns(UserWarning, match=r"numbered \[1, 0\]"):
        assert Space(space).tensor(pd.DataFrame([[1, 2]])[[1, 0]]).tolist() == [[2, 1]]


def test_a_warning_points_at_the_users_line():
    with pytest.warns(UserWarning) as caught:
        Campaign(SPACE).tell(sheet(2, "default").drop(columns="drag"))
    assert caught[0].filename == __file__
