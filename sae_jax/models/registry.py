"""The models. The command line, study files, and the checks and report of any fit find them here."""

from sae_jax.arguments import one_of
from sae_jax.models.binomial.options import BINOMIAL
from sae_jax.models.definition import Definition
from sae_jax.models.eblup_b.options import EBLUP_B
from sae_jax.models.fay_herriot.options import FAY_HERRIOT
from sae_jax.models.logistic.options import LOGISTIC
from sae_jax.models.multivariate.options import MULTIVARIATE
from sae_jax.models.nested_error.options import NESTED_ERROR
from sae_jax.models.poisson.options import POISSON
from sae_jax.models.poverty.options import POVERTY_MAP
from sae_jax.models.time_series.options import TIME_SERIES

MODELS = [
    FAY_HERRIOT,
    TIME_SERIES,
    MULTIVARIATE,
    BINOMIAL,
    POISSON,
    LOGISTIC,
    NESTED_ERROR,
    EBLUP_B,
    POVERTY_MAP,
]


def find(name: str) -> Definition | None:
    """By the name of its command or of its class."""
    wanted = name.replace("-", "").lower()
    return next((each for each in MODELS if wanted in (each.name.replace("-", ""), each.title.lower())), None)


def named(name: str) -> Definition:
    """As ``find``, or an error that lists the models."""
    by_title = {each.title: each for each in MODELS}
    return find(name) or by_title[one_of(name, "model", sorted(by_title))]
