"""Keys of frames whose meaning lies in metadata, which has to survive the way from Python to the engine."""

import ljcoord
import pandas as pd
import pytest

MONTHS = pd.period_range("2021-01", periods=2, freq="M")


def keyed(keys) -> pd.DataFrame:
    return pd.DataFrame({"k": keys})


@pytest.mark.parametrize("months", [MONTHS, pd.Categorical(MONTHS)])
def test_a_month_meets_months_and_not_its_ordinal(engine, months):
    assert len(engine.join(keyed(months), keyed(MONTHS + 1), on="k")) == 1
    with pytest.raises(ljcoord.InputError, match=r"period\[M\].*Int64"):
        engine.join(keyed(months), keyed([612]), on="k")


def test_bins_meet_only_those_that_are_closed_alike(engine):
    right, left = (keyed(pd.cut([1, 5], [0, 2, 6], right=side)) for side in (True, False))
    assert len(engine.join(right, right, on="k")) == 2
    with pytest.raises(ljcoord.InputError, match="closed on the same side"):
        engine.join(right, left, on="k")


@pytest.mark.parametrize("dtype", ["Int64", "float64"])
def test_a_null_in_a_coalesced_key_rounds_no_integer(engine, dtype):
    s = keyed(pd.Series([1, None], dtype=dtype))
    keys = engine.join(keyed([1, 2**53 + 1]), s, on="k", how="full", coalesce=True).to_pandas().k
    assert keys.sort_values().tolist() == [1, 2**53 + 1, pd.NA]


@pytest.mark.parametrize("values", [MONTHS, pd.IntervalIndex.from_breaks([0, 2, 6])])
def test_categories_with_a_meaning_come_back_as_their_values(engine, values):
    r = pd.DataFrame({"k": [1, 2], "v": pd.Categorical(values)})
    assert engine.join(r, keyed([2, 1]), on="k", order="r").to_pandas().v.tolist() == list(values)


@pytest.mark.parametrize("frequency", ["Q-MAR", "W-WED", "D", "h", "ms", "ns"])
def test_periods_meet_our_csv_of_them(engine, tmp_path, frequency):
    periods = keyed(pd.period_range("1969-12-31", periods=9, freq=frequency))
    engine.run("auto", r=periods, s=periods, on="k", how="semi", order="r", output=tmp_path / "rows.csv")
    assert (tmp_path / "rows.csv").read_text().splitlines()[1:] == [str(period) for period in periods.k]
    assert len(engine.join(periods, tmp_path / "rows.csv", on="k")) == 9
