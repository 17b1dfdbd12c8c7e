"""Simulation studies beside the release and beside loops over other software, and their memory."""

from collections.abc import Callable
from functools import partial
from math import hypot
from typing import Any

from benchmarks import own_model, study_loops
from benchmarks.machine import ONE_BLAS_THREAD, fresh
from benchmarks.output import markdown, ratio
from benchmarks.release import COMMIT, in_release
from benchmarks.section import Row, Rows, Section, shared_file
from benchmarks.study_runs import AREAS, run_study, schools, simulated

LEGEND = f"""\
Rates are replicates a second, without compiling. A study's rate includes its set-up, its samples, and all
its metrics and intervals. The release is commit {COMMIT}, installed beside the checkout on the same
libraries. The schools are samples of a tenth of each type from 6,194 in 57 counties, with two covariates.
Fay-Herriot and the NumPyro model have {AREAS} simulated areas. Chains are 4 of 512 draws. The logistic
model's intervals are for the population's share, and the release's for the model's rate, so only their
RMSEs are compared.

The loop over samplics has one process. JAGS has a process on each core, and is charged for compiling,
adapting and sampling one chain, to the smallest bulk ESS over θ, β and the area variance that the study's
chains reach. The hand-jitted loop compiles a whole chain of NumPyro's NUTS as one function, and has a thread
on each core."""
#: For each row of the table: its title, our case, the peer's name and case, and any target for the ratio.
_TABLE = (
    ("Schools, nested error by REML", "schools-reml", "release", "schools-reml-release", 50),
    ("Schools, nested error by MCMC", "schools-mcmc", "release", "schools-mcmc-release", 15),
    ("Schools, logistic by Laplace", "schools-laplace", "release", "schools-laplace-release", 20),
    ("Fay-Herriot by MCMC", "mcmc", "release", "mcmc-release", 3),
    ("Fay-Herriot by quadrature", "quadrature", "release", "quadrature-release", 10),
    ("Fay-Herriot by REML, with MSE", "reml", "samplics", "samplics", 500),
    ("Fay-Herriot by MCMC", "mcmc", "JAGS", "jags", None),
    ("A NumPyro model", "numpyro", "hand-jitted loop", "numpyro-by-hand", 1),
)
_LIMIT = 4  # Monte Carlo standard errors
#: The cases whose intervals are for another quantity than their peer's.
_OTHER_INTERVALS = {"schools-laplace"}


def _answers(case: str, ours: Row, peer: Row) -> tuple[bool, str]:
    """The two draw other samples, so their RMSE and coverage agree only within their errors."""
    if "check" in peer:
        return not peer["faults"], peer["check"]
    titles = {"rmse": "RMSE"} if case in _OTHER_INTERVALS else {"rmse": "RMSE", "coverage": "coverage"}
    gap = max(
        abs(ours[name] - peer[name]) / hypot(ours[f"{name}_mcse"], peer[f"{name}_mcse"]) for name in titles
    )
    return gap < _LIMIT, f"{' and '.join(titles.values())} within {gap:.1f} MCSE"


def _cells(
    own: dict[str, Row], title: str, case: str, name: str, other: str, target: int | None
) -> dict[str, str]:
    ours, peer = own.get(case), own.get(other)
    agreed, check = _answers(case, ours, peer) if ours and peer else (True, "")
    return {
        "Study": title,
        "Rate": ratio(ours["rate"] if ours else None),
        "Peer": name,
        "Its rate": ratio(peer["rate"] if peer else None),
        "Ratio": ratio(ours["rate"] / peer["rate"]) if ours and peer else "",
        "Target": str(target or ""),
        "Answers": check if agreed else f"DIFFER: {check}",
    }


def text(rows: Rows) -> str:
    own = SECTION.own(rows)
    table = [_cells(own, *row) for row in _TABLE]
    peaks = [
        f"{own[short]['peak_megabytes']:,.0f} MB at {own[short]['replicates']:,} and "
        f"{own[long]['peak_megabytes']:,.0f} MB at {own[long]['replicates']:,} REML replicates of {what}"
        for what, short, long in (
            ("Fay-Herriot", "reml", "long"),
            ("the schools", "schools-reml", "schools-long"),
        )
        if short in own and long in own
    ]
    memory = f"\n\nPeak memory is {'; and '.join(peaks)}." if peaks else ""
    return f"{markdown(table)}\n\n{LEGEND}{memory}"


def faults(rows: Rows) -> list[str]:
    own = SECTION.own(rows)
    pairs = [(ours, peer) for _, ours, _, peer, _ in _TABLE if ours in own and "rmse" in own.get(peer, {})]
    return [
        f"studies/{ours}: THE ANSWERS DIFFER from those of {peer}"
        for ours, peer in pairs
        if not _answers(ours, own[ours], own[peer])[0]
    ]


def _study(
    model: tuple[str, str] | None,
    estimator: str,
    replicates: int,
    timed_runs: int = 3,
    released: bool = False,
) -> Callable[[bool], Row]:
    """Of the schools, by a model's class and its response; or else of the simulated areas."""

    def case(quick: bool) -> Row:
        design: Any = simulated if model is None else partial(schools, shared_file("schools.csv"), *model)
        call = partial(in_release, run_study) if released else fresh(run_study, environment=ONE_BLAS_THREAD)
        return call(
            design, estimator, *((max(replicates // 50, 8), 0) if quick else (replicates, timed_runs))
        )

    return case


_SCORES, _SHARES = ("NestedError", "score"), ("Logistic", "missed_target")
_CASES = {
    "schools-reml": _study(_SCORES, "reml", 10_000),
    "schools-reml-release": _study(_SCORES, "reml", 100, released=True),
    "schools-mcmc": _study(_SCORES, "mcmc", 2_000),
    "schools-mcmc-release": _study(_SCORES, "mcmc", 100, released=True),
    "schools-laplace": _study(_SHARES, "laplace", 2_000),
    "schools-laplace-release": _study(_SHARES, "laplace", 100, released=True),
    "schools-long": _study(_SCORES, "reml", 100_000, 0),
    "mcmc": _study(None, "mcmc", 4_000),
    "mcmc-release": _study(None, "mcmc", 1_500, released=True),
    "jags": study_loops.against_jags,
    "quadrature": _study(None, "quadrature", 10_000),
    "quadrature-release": _study(None, "quadrature", 1_000, released=True),
    "reml": _study(None, "reml", 100_000),
    "samplics": study_loops.against_samplics,
    "long": _study(None, "reml", 1_000_000, 0),
    "numpyro": fresh(own_model.in_study, environment=ONE_BLAS_THREAD),
    "numpyro-by-hand": fresh(own_model.by_hand, environment=ONE_BLAS_THREAD),
}
SECTION = Section("studies", "Simulation studies", _CASES, text, faults)
