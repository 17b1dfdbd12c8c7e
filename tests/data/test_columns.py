import numpy as np
import pandas as pd
import pytest

from sae_jax.data.columns import column, identifiers, numbers, refuse_repeats, sampling_variances
from sae_jax.errors import InputError, InputWarning

LABELS = np.array([3, 7, 9])
DIRECT = np.array([2.0, -4.0, np.nan])


def test_column_names():
    frame = pd.DataFrame([[1, 2, 3]], columns=["std_err", "x", "x"])
    with pytest.raises(InputError, match=r"`se`.*Did you mean 'std_err'"):
        column(frame, "StdErr", "se")
    with pytest.raises(InputError, match="2 of that name"):
        column(frame, "x", "se")
    with pytest.raises(InputError, match="name of a column"):
        column(frame, frame["std_err"], "se")


def test_identifiers():
    frame = pd.DataFrame({"a": pd.Categorical(["x", "y", "z"]), "b": ["x", None, " "]})
    assert identifiers(frame, "a", "area").dtype == "category"
    with pytest.raises(InputError, match=r"row\(s\) 2, 3"):
        identifiers(frame, "b", "area")
    refuse_repeats(LABELS, "a")
    with pytest.raises(InputError, match=r"area\(s\) 7\."):
        refuse_repeats(np.array([7, 1, 7, 7]), "a")


@pytest.mark.parametrize(
    "values",
    [
        ["1", "..", " 2e0"],
        [1, "(X)", 2.0],
        pd.array([1, None, 2], dtype="Int64"),
        pd.array([1, None, 2], dtype="double[pyarrow]"),
        pd.array(["1", None, "2"], dtype="string"),
        pd.Categorical([1, None, 2]),
    ],
)
def test_numbers(values):
    np.testing.assert_array_equal(numbers(pd.DataFrame({"y": values}), "y", "se", LABELS), [1, np.nan, 2])


@pytest.mark.parametrize("bad", ["1,5", "1_0", "high", "inf", -np.inf])
def test_numbers_refuses(bad):
    with pytest.raises(InputError, match=r"'y'.*row\(s\) 7\."):
        numbers(pd.DataFrame({"y": [1, bad, 2]}), "y", "se", LABELS, noun="row")


@pytest.mark.parametrize(
    ("role", "values"),
    [("variance", [1, 4]), ("se", [1, 2]), ("moe", [1.644853627, 3.289707254]), ("cv", [0.5, 0.5])],
)
def test_four_ways_to_give_the_error(role, values):
    frame = pd.DataFrame({"e": [*values, -np.inf]})
    variances, name = sampling_variances(frame, DIRECT, LABELS, **{role: "e"})
    np.testing.assert_allclose(variances, [1, 4, np.nan])
    assert name == "e"
    assert frame["e"].tolist() == [*values, -np.inf]
    for bad in (-555555555, np.inf):
        with pytest.raises(InputError, match=r"area\(s\) 7\."):
            sampling_variances(pd.DataFrame({"e": [1, bad, 1]}), DIRECT, LABELS, **{role: "e"})


def test_sampling_variance_options():
    frame = pd.DataFrame({"e": [0, np.nan, 1], "percent": [12, 30, 8]})
    np.testing.assert_array_equal(sampling_variances(frame, DIRECT, LABELS, se="e")[0], [0, np.nan, np.nan])
    for options in ({}, {"se": "e", "cv": "e"}):
        with pytest.raises(InputError, match="exactly one"):
            sampling_variances(frame, DIRECT, LABELS, **options)
    with pytest.raises(InputError, match="moe_level"):
        sampling_variances(frame, DIRECT, LABELS, moe="e", moe_level=90)
    with pytest.warns(InputWarning, match="percentage"):
        sampling_variances(frame, DIRECT, LABELS, cv="percent")
