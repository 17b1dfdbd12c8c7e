"""What a family hands to the sampler and to the fit, in standard units."""

from typing import Any, NamedTuple, Protocol

from sae_kernels.core.priors import VariancePrior
from sae_kernels.mixed.rows import Effects, Rows
from sae_kernels.mixed.sites import Blocks, Sites
from sae_kernels.mixed.structure import Form, Structure


class Likelihood(Protocol):
    """Of the rows' predictors η (n,), where it is not normal. It is a pytree."""

    def log_density(self, eta: Any) -> Any: ...

    def start(self) -> Any:
        """A first guess at η."""

    def sites(self, points: Any, weights: Any) -> Sites | Blocks:
        """The normal likelihood whose slope and curvature are weighted means of those at points (j, n)."""


class Outcome(Protocol):
    """What a family estimates. It is a pytree."""

    def draws(self, key: Any, effects: Effects, parameters: dict[str, Any]) -> dict[str, Any]:
        """θ and any β in the user's units. The arguments have the draws along their first axis."""


class Problem(NamedTuple):
    form: Form
    graph: Any
    rows: Rows
    #: The likelihood, if it is normal; else None.
    sites: Any
    #: Otherwise a ``Likelihood``.
    likelihood: Any
    outcome: Any
    priors: dict[str, VariancePrior]
    spreads: dict[str, Any]
    precision: Any  # of each coefficient's normal prior; 0 if that is flat
    scale: Any  # the standard unit, in the user's

    @classmethod
    def of(
        cls,
        structure: Structure,
        rows: Rows,
        data: Any,
        outcome: Outcome,
        scale: Any = 1.0,
        spread: Any = 1.0,
        precision: Any = 0.0,
    ) -> "Problem":
        """``data`` is the likelihood of either kind, and ``spread`` the one that priors are relative to."""
        priors = {name: prior.given(spread).rescaled(scale) for name, prior in structure.priors.items()}
        sites, other = (data, None) if isinstance(data, Sites | Blocks) else (None, data)
        return cls(
            structure.form,
            structure.graph,
            rows,
            sites,
            other,
            outcome,
            priors,
            structure.spreads,
            precision,
            scale,
        )
