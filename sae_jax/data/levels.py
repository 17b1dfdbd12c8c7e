"""The levels of a grouping, such as regions. They match between tables as the ids of areas do."""

import numpy as np
import pandas as pd

from sae_jax.data.area_matching import as_text, respelling
from sae_jax.data.columns import identifiers, quoted
from sae_jax.errors import InputError


def level_names(frame: pd.DataFrame, columns: tuple[str, ...]) -> pd.Categorical:
    """Each row's level, as text. That of several columns has colons between their values."""
    codes, names = np.zeros(len(frame), np.int64), [""]
    for name in columns:
        own, values = pd.factorize(identifiers(frame, name, "formula"))
        texts = [
            as_text(value).replace(":", r"\:") if len(columns) > 1 else as_text(value) for value in values
        ]
        codes, pairs = pd.factorize(codes * len(texts) + own)
        names = [f"{names[pair // len(texts)]}:{texts[pair % len(texts)]}" for pair in pairs]
    merged, distinct = pd.factorize(np.array([name[1:] for name in names], object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(distinct, object))


def level_codes(names: pd.Categorical, known: pd.Index, group: str) -> np.ndarray:
    """Each row's place among the ``known`` levels, which are the population's."""
    places = known.get_indexer(names.categories)
    if len(absent := names.categories[places < 0]):
        cure = respelling(absent, known) or "Add them to the population, or correct them."
        raise InputError(f"The level(s) {quoted(absent)} of {group!r} are not in the population. {cure}")
    return np.asarray(places[names.codes], np.int32)
