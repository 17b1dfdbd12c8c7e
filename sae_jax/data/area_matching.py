"""Finding the areas of a sample among those of a population, and ids that differ only in spelling."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.errors import InputError, listing

# Both begin with a plain character, which is found much faster than a place that passes a look behind.
_PADDING_ZEROS = re.compile(r"0(?<![\d.]0)0*(?=\d)")
_SPACING = re.compile(r" (?:(?<!\d )|(?!\d))")  # "1 11" is not "11 1"
_AS_ZEROS = str.maketrans("123456789", "0" * 9)
_ACCENTS = re.compile("[\u0300-\u036f\u200b-\u200d\ufeff]")  # and marks that take no room


def as_text(value: object) -> str:
    """An id as it would be typed: 7, 7.0 and "7" are one id, and "07" is another."""
    if isinstance(value, float | np.floating | Decimal) and float(value).is_integer():
        return str(int(value))
    return str(value)


def as_texts(values: Any) -> np.ndarray:
    """``as_text`` of each."""
    return np.array(
        [x if type(x) is str else as_text(x) for x in np.asarray(values, object).tolist()], object
    )


def match_areas(sampled: Any, population: Any, name: str) -> np.ndarray:
    """For each id in ``sampled``, its position among the distinct ids in ``population``.

    ``name`` is the column of ids. A sampled area that the population lacks is an error.
    """
    known = as_texts(population)
    index = pd.Index(known, dtype=object)
    if not index.is_unique:
        raise InputError(
            f"Column {name!r} of the population has area(s) {listing(index[index.duplicated()].unique())} "
            "more than once. Keep one row and one spelling for each area."
        )
    codes, distinct = pd.factorize(pd.Series(sampled), use_na_sentinel=False)
    wanted = [as_text(value) for value in distinct]
    positions = index.get_indexer(pd.Index(wanted, dtype=object))
    if absent := [text for text, position in zip(wanted, positions, strict=True) if position < 0]:
        cure = respelling(absent, known) or (
            "Add them to the population, correct their ids, or remove their records from the sample."
        )
        raise InputError(
            f"The sampled area(s) {listing(absent)} of column {name!r} are not in the population. {cure}"
        )
    return np.asarray(positions[codes])


def respelling(absent: Iterable[str], known: Iterable[str]) -> str:
    """Advice on the absent ids that look like known ones, or nothing if none does."""
    loose = {loosely(text): text for text in known}
    pairs = [f"{text!r} and {loose[loosely(text)]!r}" for text in absent if loosely(text) in loose]
    if not pairs:
        return ""
    return (
        f"Some differ only by leading zeros, case, accents or spaces: {listing(pairs, 3)}. Write them the "
        "same way in the sample and the population; reading a column as numbers drops its leading zeros."
    )


def loosely(text: str) -> str:
    """Without case, spacing, accents and leading zeros."""
    if not text.isascii():
        text = _ACCENTS.sub("", unicodedata.normalize("NFKD", text))
    return _PADDING_ZEROS.sub("", _SPACING.sub("", " ".join(text.casefold().split())))


def lookalikes(distinct: list[Any]) -> list[str]:
    """Each group of values that differ only in spelling, as in ``'Elm', 'elm'``."""
    texts = [value if isinstance(value, str) else as_text(value) for value in distinct]
    joined = "\0".join(texts)  # all at once, which is many times faster
    shapes = joined.translate(_AS_ZEROS)  # codes that differ only in digits of one width have one spelling
    one_shape = shapes + "\0" == (shapes.partition("\0")[0] + "\0") * len(texts)
    keys = texts if one_shape else loosely(joined).split("\0")
    if len(set(keys)) == len(keys) == len(texts):
        return []
    spellings: dict[str, list[str]] = {}
    for value, text in zip(distinct, texts, strict=True):
        spellings.setdefault(loosely(text), []).append(repr(str(text)) if isinstance(value, str) else text)
    return [", ".join(group) for group in spellings.values() if len(group) > 1]
