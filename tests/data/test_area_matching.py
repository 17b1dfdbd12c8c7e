"""Ids that differ only in spelling are found, though all are looked at in one pass."""

from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sae_jax.data.area_matching import as_text, lookalikes, loosely


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("007", "7"),
        ("000", "0"),
        ("A01-002", "a1-2"),
        ("1.05", "1.05"),
        ("100", "100"),
        (" É  1 01 ", "e1 1"),
    ],
)
def test_a_loose_spelling(text, key):
    assert loosely(text) == key


@settings(derandomize=True, database=None, max_examples=500)
@given(st.lists(st.text("01aAé .\0", max_size=3) | st.integers(0, 11), unique=True, max_size=6))
def test_lookalikes_are_those_of_a_comparison_in_pairs(ids):
    alike = any(loosely(as_text(a)) == loosely(as_text(b)) for a, b in combinations(ids, 2))
    assert bool(lookalikes(ids)) == alike


def test_codes_of_one_width():
    assert not lookalikes(["A001", "A010", "A100"])
    assert lookalikes(["A01B2", "A1B02"]) == ["'A01B2', 'A1B02'"]
    assert lookalikes([10, "10", 11]) == ["10, '10'"]
