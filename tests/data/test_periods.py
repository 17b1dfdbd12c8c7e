"""Time columns go on an even grid, with no gap closed or invented in silence."""

import datetime

import pandas as pd
import pytest

from sae_jax import InputError, InputWarning
from sae_jax.data.periods import read_periods

pytestmark = pytest.mark.filterwarnings("error")


def read(values, step=None):
    return read_periods(pd.Series(values), "when", step)


@pytest.mark.parametrize(
    ("values", "spacing"),
    [
        ([-1, 0, 1], "1"),
        ([1999.0, 2000.0, 2001.0], "1"),
        (["9", "10", "11"], "1"),
        (["08", "09", "10"], "1"),
        (["2005-11", "2005-12", "2006-01"], "1 month"),
        (["2005M11", "2005m12", "2006-M1"], "1 month"),
        (["11/2005", "12/2005", "1/2006"], "1 month"),
        (["Nov 2005", "December 2005", "2006 jan"], "1 month"),
        (["2005Q3", "2005-q4", "Q1 2006"], "1 quarter"),
        (["2005T3", "4Q2005", " 2006 Q1 "], "1 quarter"),
        (["2005H1", "2005H2", "2006S1"], "1 half-year"),
        (["2004-W52", "2004-W53", "2005-W01"], "1 week"),
        (["2011-12", "2012-13", "2013/2014"], "1 year"),
        (["2004-01-31", "2004-02-29", "2004-03-31"], "1 month"),
        (["2005-01-30", "2005-02-28", "2005-03-30"], "1 month"),
        ([20051231, 20060101, 20060102], "1 day"),
        ([datetime.date(year, 7, 1) for year in (2003, 2004, 2005)], "1 year"),
        (pd.date_range("2005-11-01", periods=3, freq="QS-NOV"), "1 quarter"),
        (pd.date_range("2005-09-30", periods=3, freq="QE"), "1 quarter"),
        (pd.date_range("2005-12-24", periods=3, freq="W-WED"), "1 week"),
        (pd.date_range("2005-03-26", periods=3, freq="D", tz="Europe/Paris"), "1 day"),
        (pd.period_range("2005-12", periods=3, freq="M"), "1 month"),
        (pd.period_range("2005Q3", periods=3, freq="Q-JAN"), "1 quarter"),
        (pd.period_range("2005-12-20", periods=3, freq="W-FRI"), "1 week"),
        (pd.Categorical(["2005Q3", "2005Q4", "2006Q1"]), "1 quarter"),
    ],
)
def test_consecutive_periods_in_any_order(values, spacing):
    periods = read(pd.Series(values).iloc[[2, 0, 1, 0]])
    assert (periods.index.tolist(), periods.count, periods.spacing) == ([2, 0, 1, 0], 3, spacing)


@pytest.mark.parametrize(
    ("values", "index", "words", "step"),
    [
        ([1, 2, 5], [0, 1, 4], "no rows for 2 period", 1),
        ([2000, 2005, 2010], [0, 5, 10], "time_step='5' if these are consecutive", 1),
        (["2005-11", "2005-12", "2006-02"], [0, 1, 3], "after '2005-12'", "month"),
        (["2005-01-01", "2005-04-01", "2005-10-01"], [0, 1, 3], "1 quarter", "quarter"),
        (["2005-01-03", "2005-01-17", "2005-01-31"], [0, 2, 4], "'2 weeks'", "week"),
        ([200511, 200512, 200601], [0, 1, 2], "a year and a month", "month"),
        ([20053, 20054, 20061], [0, 1, 2], "a year and a quarter", "quarter"),
        (["2005-06", "2006-07", "2007-08"], [0, 1, 2], "years that span two", "year"),
    ],
)
def test_a_doubtful_reading_warns_until_it_is_confirmed(values, index, words, step):
    with pytest.warns(InputWarning, match=words) as given:
        periods = read(values)
    assert len(given) == 1
    assert periods.index.tolist() == read(values, step).index.tolist() == index


@pytest.mark.parametrize(
    ("values", "step", "index"),
    [
        ([2000, 2005, 2015], 5, [0, 1, 3]),
        ([2000, 2005, 2015], "5", [0, 1, 3]),
        ([2000, 2005, 2015], "5 years", [0, 1, 3]),
        ([200512, 200601], 1, [0, 89]),
        ([2005.0, 2005.25, 2006.0], 0.25, [0, 1, 4]),
        (["2005-01", "2005-07", "2006-01"], "6 months", [0, 1, 2]),
        (["2005-01-15", "2005-02-12", "2005-03-19"], "month", [0, 1, 2]),
    ],
)
def test_a_stated_step(values, step, index):
    assert read(values, step).index.tolist() == index


@pytest.mark.parametrize(
    ("values", "step", "words"),
    [
        (["spring", "summer"], None, "'spring', 'summer', which cannot be read"),
        (["2005-12", "2005-13"], None, "'2005-13'"),
        (["2005Q4", "2005Q5"], None, "'2005Q5'"),
        (["01/02/2005", "01/03/2005"], None, "year first"),
        ([True, False], None, "cannot be read"),
        ([1, float("inf")], None, "cannot be read"),
        (["2005-01", "2005Q2"], None, "mixes kinds"),
        ([2005.1, 2005.11], None, "not a whole number of steps"),
        ([2000, 2005, 2011], 5, "'2011'"),
        ([200503, 200504, 200601], None, "months or quarters"),
        (["2005-01-15", "2005-02-12", "2005-03-19"], None, "not evenly spaced"),
        ([2004, 2005, 20066], None, "mistyped"),
        ([1, 10**17], 1, "At most 2,000"),
        ([1, 2], "month", "plain numbers"),
        (["2005-01", "2005-02"], "week", "cannot be counted in weeks"),
        *[([1, 2], step, "time_step must be") for step in (0, -1, True, "", "fortnight", "1.5 months")],
    ],
)
def test_refusals(values, step, words):
    with pytest.raises(InputError, match=words):
        read(values, step)


def test_locating_other_spellings():
    periods = read(pd.date_range("2005-11-30", periods=3, freq="ME"))
    wanted = ["2005-12", pd.Period("2006-01"), 200511, "2006-01-31", "2006-02", "2006Q1", 2006, 1, "soon"]
    assert periods.locate(wanted).tolist() == [1, 2, 0, 2, -1, -1, -1, -1, -1]
    assert read([2000, 2005], 5).locate(["2005", 2000.0, 2003, "2005-01"]).tolist() == [1, 0, -1, -1]
