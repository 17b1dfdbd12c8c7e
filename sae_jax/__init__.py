"""Small area estimation with fast, exact MCMC in JAX.

>>> import sae_jax as sae
>>> model = sae.FayHerriot("direct ~ C(major_area)", sae.datasets.milk(), area="area", se="se")
>>> model.sample(seed=1).convergence.converged
True

The names in ``__all__`` are the public interface. The modules beneath them are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sae_jax.errors import ConvergenceWarning, InputError, InputWarning
from sae_jax.version import __version__

if TYPE_CHECKING:
    from sae_jax import datasets, interop
    from sae_jax.analysis import checks, ensemble, selection
    from sae_jax.analysis.benchmarking import benchmark
    from sae_jax.analysis.changes import change
    from sae_jax.analysis.comparison import compare
    from sae_jax.analysis.ensemble import triple_goal
    from sae_jax.analysis.raking import rake
    from sae_jax.analysis.splitting import split
    from sae_jax.data.tables import read_table
    from sae_jax.design_based.estimators import direct, greg
    from sae_jax.design_based.replicates import lag_correlations
    from sae_jax.models.eblup_b.model import EblupB
    from sae_jax.models.fay_herriot.model import FayHerriot
    from sae_jax.models.fay_herriot.smoothing import smooth_variances
    from sae_jax.models.logistic.model import Logistic
    from sae_jax.models.nested_error.model import NestedError
    from sae_jax.models.poisson.model import Poisson
    from sae_jax.models.time_series.model import TimeSeries
    from sae_jax.report import plots
    from sae_jax.report.excel import write_excel
    from sae_jax.report.page import write_report
    from sae_jax.results.fit import Fit, load
    from sae_jax.results.tabulated import as_fit
    from sae_jax.studies.definition import study
    from sae_jax.studies.merging import load_study

# Each name is imported on first use, so that `sae-jax --help` loads neither JAX nor pandas.
_HOMES = {
    "EblupB": "models.eblup_b.model",
    "FayHerriot": "models.fay_herriot.model",
    "Fit": "results.fit",
    "Logistic": "models.logistic.model",
    "NestedError": "models.nested_error.model",
    "Poisson": "models.poisson.model",
    "TimeSeries": "models.time_series.model",
    "as_fit": "results.tabulated",
    "benchmark": "analysis.benchmarking",
    "change": "analysis.changes",
    "compare": "analysis.comparison",
    "direct": "design_based.estimators",
    "greg": "design_based.estimators",
    "lag_correlations": "design_based.replicates",
    "load": "results.fit",
    "load_study": "studies.merging",
    "rake": "analysis.raking",
    "read_table": "data.tables",
    "smooth_variances": "models.fay_herriot.smoothing",
    "split": "analysis.splitting",
    "study": "studies.definition",
    "triple_goal": "analysis.ensemble",
    "write_excel": "report.excel",
    "write_report": "report.page",
}
_NAMESPACES = {
    "checks": "analysis.checks",
    "datasets": "datasets",
    "ensemble": "analysis.ensemble",
    "selection": "analysis.selection",
    "interop": "interop",
    "plots": "report.plots",
}

__all__ = [
    "ConvergenceWarning",
    "EblupB",
    "FayHerriot",
    "Fit",
    "InputError",
    "InputWarning",
    "Logistic",
    "NestedError",
    "Poisson",
    "TimeSeries",
    "__version__",
    "as_fit",
    "benchmark",
    "change",
    "checks",
    "compare",
    "datasets",
    "direct",
    "ensemble",
    "greg",
    "interop",
    "lag_correlations",
    "load",
    "load_study",
    "plots",
    "rake",
    "read_table",
    "selection",
    "smooth_variances",
    "split",
    "study",
    "triple_goal",
    "write_excel",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return import_module(f"sae_jax.{_NAMESPACES[name]}")
    if name not in _HOMES:
        raise AttributeError(f"module 'sae_jax' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"sae_jax.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
