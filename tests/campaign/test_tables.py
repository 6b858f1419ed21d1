"""Results in tables: matched by name, with blank cells, repeats and mistakes."""

import csv
import io
import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy.stats import loguniform
from torch.testing import assert_close

from gp_acq import Campaign, Emulator, PrecisionCampaign, Region, Space
from tests.campaign.simulators import BOUNDS, wave

SPACE = {
    "dose": loguniform(1e-6, 1),
    "stirs": range(1, 9),
    "solvent": ["water", "dry ether", "oil"],
}


def assay(dose, stirs, solvent):
    return {"yield": math.log(dose) / stirs + len(solvent), "purity": dose**0.1}


def filled(campaign, q=4):
    return [row | assay(**row) for row in campaign.ask(q, named=True)]


def through_csv(text):
    return lambda rows: pd.read_csv(io.StringIO(text(pd.DataFrame(rows))), skip_blank_lines=False)


FORMS = {
    "dicts": list,
    "columns": lambda rows: pd.DataFrame(rows).to_dict("list"),
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "records": lambda rows: pd.DataFrame(rows).to_records(index=False),
    "reversed": lambda rows: pd.DataFrame(rows).iloc[::-1, ::-1],
    "notes": lambda rows: pd.DataFrame(rows).assign(notes="fine"),
    "categorical": lambda rows: pd.DataFrame(rows).astype(
        {"solvent": "category", "stirs": "Int64"}
    ),
    "text": lambda rows: list(csv.DictReader(io.StringIO(pd.DataFrame(rows).to_csv()))),
    "csv": through_csv(pd.DataFrame.to_csv),
    "upper case": through_csv(lambda frame: frame.to_csv().upper()),
    "spaces": through_csv(lambda frame: frame.to_csv().replace(",", " , ")),
    "blank rows": through_csv(lambda frame: frame.to_csv(index=False).replace("\n", "\n,,,,\n\n")),
    "15 digits": through_csv(lambda frame: frame.to_csv(float_format="%.15g")),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_labs_round_trip(form, tmp_path):
    with Campaign(SPACE, seed=0, path=tmp_path / "c.json") as campaign:
        rows = filled(campaign)
    assert all(type(row["stirs"]) is int and type(row["solvent"]) is str for row in rows)
    campaign = Campaign.load(tmp_path / "c.json")
    campaign.tell(FORMS[form](rows), ["yield", "purity"])
    expected = pd.DataFrame(rows).assign(status="done")
    pd.testing.assert_frame_equal(campaign.to_frame()[expected.columns], expected, rtol=1e-13)
    with pytest.warns(UserWarning, match="4 of these results were told before"):
        Campaign.load(tmp_path / "c.json").tell(FORMS["15 digits"](rows))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"yield": "1,5"}, r"row 2 .* 'yield': '1,5' is no number. If the comma"),
        ({"yield": "<0.1"}, r"row 2 .* 'yield': '<0.1' is no number"),
        ({"stirs": 2.5}, r"row 2 .* 'stirs': 2.5 is no whole number"),
        ({"solvent": "watr"}, r"row 2 .* 'solvent': 'watr' is not one of"),
        ({"dose": None}, r"row 2 .* 'dose': None is blank"),
        ({"Dose ": 1.0}, "several columns for 'dose'"),
    ],
)
def test_a_bad_cell_is_named_and_nothing_changes(change, message):
    rows = filled(campaign := Campaign(SPACE, seed=0))
    rows[2] |= change
    with pytest.raises(ValueError, match=message):
        campaign.tell(rows, "yield")
    assert len(campaign.pending) == 4 and "yield" not in campaign.to_frame()


def test_it_does_not_guess_which_columns_are_results():
    rows = filled(campaign := Campaign(SPACE, seed=0))
    with pytest.raises(ValueError, match=r"Say which of the columns \['yield', 'purity'\]"):
        campaign.tell(rows)
    with pytest.warns(UserWarning, match="'yield' is taken for the results"):
        campaign.tell(pd.DataFrame(rows).drop(columns="purity"))
    assert campaign.Y[:, 0].tolist() == [row["yield"] for row in rows]


def test_frames_keep_their_first_names_in_a_domain_without_any():
    campaign = Campaign(BOUNDS, seed=0)
    X = pd.DataFrame(campaign.ask(6).numpy(), columns=["u", "v"])
    Y = pd.DataFrame({"lift": X.u + X.v, "drag": X.u * X.v})
    campaign.tell(X[:2], Y[:2], Yvar=[[0.1, 0.2]] * 2)
    campaign.tell(X[2:4][["v", "u"]], Y[2:4][["drag", "lift"]], Yvar=[[0.2, 0.1]] * 2)
    campaign.tell(X.iloc[4], Y.iloc[4][::-1], Yvar={"drag": 0.2, "lift": 0.1})
    with pytest.warns(UserWarning, match=r"\['L', 'D'\] of Y are taken in order"):
        campaign.tell(X[5:], Y[5:].set_axis(["L", "D"], axis=1), Yvar=[[0.1, 0.2]])
    assert campaign.X.tolist() == X.values.tolist() and campaign.Y.tolist() == Y.values.tolist()
    assert all(run["yvar"] == [0.1, 0.2] for run in campaign.runs)
    assert campaign.emulator.outputs == ("lift", "drag")
    assert_close(campaign.emulator.predict(X[["v", "u"]]), campaign.emulator.predict(X.values))


def test_rows_that_pandas_would_pair_otherwise_get_a_warning():
    X = pd.DataFrame((campaign := Campaign(BOUNDS, seed=0)).ask(3, named=True))
    with pytest.warns(UserWarning, match=r"Y.loc\[X.index\]"):
        campaign.tell(X, X.sum(axis=1).rename("y")[::-1])


@pytest.mark.parametrize("library", ["pandas", "polars", "dict"])
def test_its_own_table_can_be_told_to_another_campaign(library):
    rows = filled(first := Campaign(SPACE, seed=0), 6)
    first.tell(rows[:4], ["yield", "purity"])
    first.retract(1)
    (second := Campaign(SPACE)).tell(first.to_frame(library), ["yield", "purity"])
    assert torch.equal(second.X, first.X) and torch.equal(second.Y, first.Y)
    assert len(second.runs) == 3


def test_a_simulator_takes_and_returns_names(tmp_path):
    with Campaign(SPACE, seed=0, path=tmp_path / "c.json") as campaign:
        campaign.run(assay, 14, progress=False)
    assert campaign.domain.contains(campaign.X).all()
    point = {"solvent": "oil", "stirs": 4, "dose": 1e-3}
    mean, std = (emulator := Campaign.load(tmp_path / "c.json").emulator).predict(point)
    assert emulator.outputs == ("yield", "purity") and "purity:" in str(emulator)
    assert (abs(mean - list(assay(**point).values())) < 4 * std).all()
    np.testing.assert_array_equal(mean, campaign.emulator.predict(point)[0])


def test_a_precision_campaign_takes_tables():
    campaign = PrecisionCampaign(SPACE, budget=10, unit_noise=0.1, seed=0, n_init=4)
    for _ in range(2):
        rows, _ = campaign.ask(4, named=True)
        campaign.tell([row | assay(**row) | {"hours": 0.5} for row in rows], "yield", "hours")
    assert campaign.times.tolist() == [0.5] * 8 and campaign.domain.contains(campaign.X).all()


def test_a_blank_cell_loses_only_its_own_output(tmp_path):
    with Campaign(BOUNDS, seed=0, path=(path := tmp_path / "c.json")) as campaign:
        X = campaign.ask(20)
        whole = torch.stack([wave(X), X.sum(1).sin()], 1)
        Y = whole.clone()
        Y[:5, 0] = Y[5:8, 1] = torch.nan
        with pytest.warns(UserWarning, match="partial=True"):
            campaign.tell(X, Y)
    assert len(campaign.X) == 12 and campaign.runs[0]["y"] == [None, Y[0, 1]]
    campaign = Campaign.load(path, partial=True)
    assert_close(campaign.Y, Y, equal_nan=True)
    Z = campaign.domain.sample(9, seed=1)
    for j, y in enumerate(Y.T):
        alone = Emulator.fit(X[~y.isnan()], y[~y.isnan()], BOUNDS)
        assert_close(campaign.emulator.predict(Z)[0][:, j], alone.predict(Z)[0])
    campaign.emulator.save(tmp_path / "e.json")
    assert_close(Emulator.load(tmp_path / "e.json").predict(Z), campaign.emulator.predict(Z))
    assert campaign.model.num_outputs == 2 and campaign.ask(2).shape == (2, 2)
    with pytest.warns(UserWarning, match="12 of these results were told before"):
        campaign.tell(X, whole)
    assert len(campaign.X) == 20 and not Campaign.load(path).Y.isnan().any()


def test_gradients_and_variances_may_have_gaps_too(tmp_path):
    campaign = Campaign(BOUNDS, seed=0, partial=True, path=tmp_path / "c.json")
    X = campaign.ask(8)
    Y, dY = X.square(), torch.diag_embed(2 * X)
    dY[0, 1, 0] = Y[1, 0] = torch.nan
    campaign.tell(X, Y, dY=dY, Yvar=1e-8)
    campaign = Campaign.load(tmp_path / "c.json")
    assert campaign.Y.isnan().nonzero().tolist() == [[0, 1], [1, 0]]
    assert_close(campaign.emulator.predict(X)[0], X.square(), rtol=0.02, atol=0.02)


def test_equal_results_count_as_replicates_or_as_answers():
    campaign = Campaign(Space([range(3)]), seed=0)
    campaign.tell([1], 1.0)
    with pytest.warns(UserWarning, match="replicate=True"):
        campaign.tell([1], 1.0)
    campaign.tell([1], 1.0, replicate=True)
    campaign.tell(campaign.ask(4), [1.0] * 4)
    assert len(campaign.X) == 6 and len(campaign.pending) == 0
    campaign = Campaign([[0.0], [1.0]], seed=0)
    campaign.tell((X := campaign.ask(256)).round(decimals=2)[:128], [1.0] * 128)
    campaign.tell(X.round(decimals=2)[128:], [1.0] * 128)
    assert len(campaign.X) == 256


def test_a_retracted_result_leaves_no_trace_but_in_the_file(tmp_path):
    campaign, clean = Campaign(BOUNDS, seed=0, path=tmp_path / "c.json"), Campaign(BOUNDS, seed=0)
    Y = wave(X := campaign.ask(14))
    clean.tell(X[1:], Y[1:])
    campaign.tell(X, torch.cat([Y[:1] + 99, Y[1:]]))
    campaign.emulator.predict(X)
    campaign.retract(0)
    for each in campaign, Campaign.load(tmp_path / "c.json"):
        assert_close(each.emulator.predict(X), clean.emulator.predict(X))
        assert each.runs[-1]["status"] == "retracted" and each.runs[-1]["y"] == [Y[0] + 99]
    with pytest.raises(ValueError, match="Run 0 is retracted"):
        campaign.retract([1, 0])
    assert len(campaign.X) == 13


def test_a_whole_number_outside_a_space_gets_a_warning():
    X = (campaign := Campaign([[0, 1], [1, 8]], seed=0)).ask(4)
    X[:, 1] = X[:, 1].round()
    with pytest.warns(UserWarning, match="range in a Space"):
        campaign.tell(X, wave(X))


def test_what_would_be_refused_later_is_refused_at_once():
    with pytest.raises(ValueError, match="loguniform"):
        Campaign(BOUNDS, log=[0])
    with pytest.raises(ValueError, match="use a Space"):
        Campaign(Region([[0] * 8, [1] * 8], lambda X: np.sum(X, axis=1) <= 1))


@pytest.mark.filterwarnings("ignore:.*told before")
@pytest.mark.parametrize("counts", [False, True])
def test_a_growing_sheet_adds_each_row_once_when_points_repeat(counts):
    campaign = Campaign({"a": range(1, 5)}, seed=0, noise="varying", n_init=4)
    rows, random = [], np.random.default_rng(0)
    for q in 4, 2, 2, 2:
        asked = campaign.ask(q, named=True)
        rows += [row | {"y": row["a"] + (0 if counts else random.normal())} for row in asked]
        campaign.tell(rows)
    assert campaign.Y[:, 0].tolist() == [row["y"] for row in rows]


def test_telling_a_sheet_again_does_not_undo_a_retraction():
    (campaign := Campaign({"a": (0, 1)})).tell(sheet := {"a": [0.1, 0.5, 0.9], "y": [1, 2, 99]})
    campaign.retract(2)
    with pytest.warns(UserWarning, match="3 of these .* retracted"):
        campaign.tell(sheet)
    assert campaign.Y[:, 0].tolist() == [1, 2]


@pytest.mark.filterwarnings("ignore:Some runs lack")
@pytest.mark.parametrize("partial", [False, True])
def test_outputs_may_come_one_at_a_time(partial):
    X = (campaign := Campaign(BOUNDS, partial=partial)).ask()
    campaign.tell(X, [[1.0, math.nan]])
    campaign.tell(X, [[math.nan, 2.0]])
    assert campaign.Y.tolist() == [[1, 2]] and len(campaign.runs) == 1


def test_variances_are_matched_to_their_outputs():
    rows = filled(first := Campaign(SPACE, seed=0), 1)
    first.tell(rows, ["yield", "purity"], Yvar={"var of purity": [0.2], "yield_var": [0.1]})
    (second := Campaign(SPACE)).tell(first.to_frame(), ["yield", "purity"])
    assert first.runs[0]["yvar"] == second.runs[0]["yvar"] == [0.1, 0.2]


def test_frames_that_were_read_as_arrays_still_are():
    X = pd.DataFrame(Campaign(BOUNDS).ask(3, named=True))
    for Y in X, pd.concat([X.x0, 2 * X.x0], axis=1):
        (campaign := Campaign(BOUNDS)).tell(X, Y)
        assert campaign.Y.tolist() == Y.values.tolist()
