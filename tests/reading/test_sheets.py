"""What a sheet leaves open gets a warning, and no silent guess."""

import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from gp_acq import Campaign, Emulator, Pool, Space

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LINE = {"x": (0, 100)}


def test_the_only_other_column_is_named_before_it_is_taken_for_results():
    with pytest.warns(UserWarning, match="'plate' is taken for the results"):
        Campaign(LINE).tell({"x": [1, 2], "plate": [7, 7]})


def test_a_users_own_status_is_not_obeyed():
    frame = pd.DataFrame(
        {"x": [1, 2, 3], "y": [5, 6, -999], "status": ["ok", "cancelled", "failed"]}
    )
    with pytest.warns(UserWarning, match="'status' marks some rows as cancelled or failed"):
        (campaign := Campaign(LINE)).tell(frame, "y")
    assert campaign.Y[:, 0].tolist() == [5, 6, -999]
    Campaign(LINE).tell(frame.assign(status="checked"), "y")


def test_our_own_statuses_are_obeyed_also_beside_an_input_of_that_name():
    first = Campaign(inputs := {"x": (0, 1), "status": ["cancelled", "on"]}, seed=0)
    X = first.ask(6)
    first.tell(X[:4], [1, 2, 3, 4])
    first.retract(0)
    first.cancel(X[4])
    (second := Campaign(inputs)).tell(first.to_frame())
    assert torch.equal(second.X, X[1:4]) and len(second.runs) == 3
    assert len(Emulator.fit(first.to_frame(), "y", inputs, structure=None).X) == 3
    with pytest.warns(UserWarning, match=r"rows \[4\] have results, but are skipped"):
        Campaign(inputs).tell(first.to_frame().fillna({"y": 9}))


def test_a_corrected_result_is_named_with_the_old_one():
    campaign = Campaign(LINE)
    campaign.tell({"x": [10, 20], "y": [70.1, 683]})
    with pytest.warns(UserWarning) as caught:
        campaign.tell({"x": [10, 20], "y": [70.1, 68.3]})
    assert "68.3 beside 683.0 of run 1" in (message := str(caught[1].message))
    assert "retract([1])" in message
    campaign.retract([1])
    assert campaign.Y[:, 0].tolist() == [70.1, 68.3]


def test_a_replicate_beside_its_twin_in_the_sheet_is_no_correction():
    (campaign := Campaign(LINE)).tell({"x": [10], "y": [1]})
    with pytest.warns(UserWarning, match="told before"):
        campaign.tell({"x": [10, 10], "y": [1, 2]})
    campaign.tell([10], 3, replicate=True)
    assert campaign.Y[:, 0].tolist() == [1, 2, 3]


def test_failures_near_each_other_or_near_a_result_are_all_kept():
    campaign = Campaign(LINE)
    for x in 50, 50.9, 51.8, 50.04:
        campaign.tell([x], math.nan)
    campaign.tell([49.2, 51], [1, 2])
    assert campaign.failed[:, 0].tolist() == [50, 50.9, 51.8, 50.04]


@pytest.mark.parametrize(
    "written", [torch.clone, torch.Tensor.float, lambda X: X.round(decimals=2)]
)
def test_a_result_at_a_failed_point_replaces_the_failure(written):
    X = (campaign := Campaign(LINE, seed=0)).ask(3)
    campaign.tell(X, [math.nan] * 3)
    campaign.tell(written(X), [1, 2, 3])
    assert [run["status"] for run in campaign.runs] == ["done"] * 3


def test_numbers_that_could_be_labels_or_indices_get_a_warning():
    space, frame = Space({"x": (0, 1), "size": [1, 2, 4]}), pd.DataFrame({"x": 0.5, "size": [1, 2]})
    assert space.tensor(frame)[:, 1].tolist() == [0, 1]
    with pytest.warns(UserWarning, match="1 for 'size' means the label 2"):
        assert space.tensor(frame.to_numpy())[:, 1].tolist() == [1, 2]
    assert space.tensor(torch.tensor(frame.to_numpy()))[:, 1].tolist() == [1, 2]
    assert space.tensor([[0.5, 0], [0.5, 2]])[:, 1].tolist() == [0, 2]
    with pytest.raises(ValueError, match="To give labels, pass a table"):
        space.tensor([[0.5, 4]])


def test_rows_with_text_are_read_by_label():
    space = Space({"size": [1, 2, 4], "metal": ["tin", "zinc"]})
    frame = pd.DataFrame({"size": [2, 1], "metal": ["zinc", "tin"]})
    assert space.tensor(frame.to_numpy()).tolist() == [[1, 1], [0, 0]]


@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(["tin", None, "tin"]).unique(),
        pd.Series(["tin", None], dtype="string").unique(),
        pd.Series(["tin", None], dtype="category").unique(),
        pl.Series(["tin", None]),
        ["tin", pd.NA],
        {"tin": 1, None: 2}.keys(),
    ],
)
def test_labels_come_from_any_collection_and_may_be_missing(labels, tmp_path):
    campaign = Campaign({"metal": labels}, path=tmp_path / "c.json")
    cells = [None, pd.NA, np.nan, "", "tin"]
    campaign.tell({"metal": cells, "y": range(5)})
    assert Campaign.load(tmp_path / "c.json").to_frame("dict")["metal"] == [None] * 4 + ["tin"]


def test_a_name_may_look_like_a_number():
    (campaign := Campaign(LINE)).tell({"x": [1], "2030": [5], "2050": [6]}, ["2050", "2030"])
    campaign.tell({"x": [2]}, ["8", "7"])
    assert campaign.Y.tolist() == [[6, 5], [8, 7]]


def test_gradients_are_matched_to_their_inputs_and_outputs():
    inputs, point = {"a": (0, 1), "b": (0, 1)}, {"a": 0.1, "b": 0.2}
    (campaign := Campaign(inputs)).tell(point, 1.0, dY={"slope b": 20, "slope a": 10})
    assert campaign.runs[0]["dy"] == [[10, 20]]
    with pytest.warns(UserWarning, match=r"\['g', 'h'\] of dY are taken in order"):
        campaign.tell([0.5, 0.5], 1.0, dY={"g": 1, "h": 2})
    (campaign := Campaign(inputs)).tell(point, {"u": 1, "v": 2}, dY=[[1, 2], [3, 4]])
    campaign.tell([0.5, 0.5], {"v": 2, "u": 1}, dY=[[3, 4], [1, 2]])
    assert [run["dy"] for run in campaign.runs] == [[[1, 2], [3, 4]]] * 2


def test_a_pool_of_a_frame_matches_later_tables_and_is_called_as_before():
    frame = pd.DataFrame({"u": [0.0, 1.0, 2.0], "v": [5.0, 7.0, 6.0]})
    campaign = Campaign(Pool(frame), seed=0)
    campaign.tell(frame[["v", "u"]][:1], [5.0])
    campaign.run(lambda X: X[:, 1], 3, progress=False)
    assert sorted(campaign.X.tolist()) == frame.values.tolist()
    assert torch.equal(campaign.Y[:, 0], campaign.X[:, 1])


@pytest.mark.parametrize("columns", [["x1", "x2"], ["x1", "x0"], ["u", "v"]])
def test_a_pool_of_a_frame_reads_its_own_rows(columns):
    campaign = Campaign(Pool(pd.DataFrame([[0, 5], [1, 7], [2, 6]], columns=columns)), seed=0)
    campaign.tell(campaign.ask(2, named=True), [1, 2])
    assert [run["status"] for run in campaign.runs] == ["done"] * 2


def test_one_nan_fails_a_run_of_several_named_outputs():
    (campaign := Campaign(LINE)).tell({"x": [1], "u": [2], "v": [3]}, ["u", "v"])
    campaign.tell([5, 6], [math.nan] * 2)
    assert len(campaign.failed) == 2


def test_series_without_labels_stay_rows():
    campaign, rows = Campaign(LINE), [pd.Series([1, 2]), pd.Series([4, 5])]
    campaign.tell(pd.DataFrame({"x": [1, 2]}), rows)
    assert campaign.Y.tolist() == [[1, 2], [4, 5]]


SHEET = pd.DataFrame({"x": [1, 2], "u": [3, 4], "v": [5, 6]})
LOG = SHEET.assign(id=[0, 1], status=["done", "failed"], seconds=1.0, error="")


@pytest.mark.parametrize(
    ("X", "Y", "more", "message"),
    [
        (SHEET, ["u", "v"], {"Yvar": {"v": 0.5}}, "needs one for each"),
        (SHEET, {"u": {2: 0.2, 1: 0.1}}, {}, "other labels"),
        (SHEET.rename(columns={"u": 400, "v": 500}), [400, 500], {}, "write them as text"),
        ({"x": SHEET.x, "u": SHEET.u[::-1], "v": [5, 6]}, "u", {}, "different orders"),
        ([{"x": "1", "u": "0", None: ["5"]}], "u", {}, "more cells than the header"),
        (pl.LazyFrame({"x": [1], "u": [2]}), "u", {}, r"collect\(\)"),
        (LOG, "u", {}, r"rows \[1\] are marked as failed"),
    ],
)
def test_what_is_unclear_is_named(X, Y, more, message):
    with pytest.raises((ValueError, UserWarning), match=message):
        Campaign(LINE).tell(X, Y, **more)


def test_an_index_may_name_the_results_and_an_input_is_never_taken_for_them():
    (campaign := Campaign(LINE)).tell(SHEET, SHEET.columns[1:])
    campaign.tell([], ["u", "v"])
    assert campaign.Y.tolist() == [[3, 5], [4, 6]]
    with pytest.warns(UserWarning, match="'f' is taken for the results"):
        (campaign := Campaign(LINE | {"y": 2})).tell({"x": [1], "y": [2], "f": [3]})
    assert campaign.Y.tolist() == [[3]]
