"""Each sampler's ratio to NUTS, on a logarithmic axis."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from benchmarks.output import ratio
from benchmarks.problem import REFERENCE
from benchmarks.section import Row

#: The colour, marker and offset within its row of each sampler.
STYLES = {
    "sae-jax": ("#0072b2", "o", 0.0),
    "sae-jax, gibbs": ("#56b4e9", "s", -0.16),
    "NumPy, collapsed": ("#009e73", "D", 0.22),
    "JAGS": ("#d55e00", "^", 0.16),
}


def draw(rows: Sequence[Row], machine: Mapping[str, str], file: Path) -> None:
    from matplotlib.figure import Figure

    problems = list(dict.fromkeys(row["problem"] for row in rows))
    figure = Figure(figsize=(8, 1.7 + 0.36 * len(problems)), layout="constrained")
    axes = figure.subplots()
    for sampler in dict.fromkeys(row["sampler"] for row in rows if row["sampler"] != REFERENCE):
        colour, marker, offset = STYLES.get(sampler, ("grey", "x", 0.0))
        own = [row for row in rows if row["sampler"] == sampler]
        x, y = [row["ratio_to_nuts"] for row in own], [problems.index(row["problem"]) + offset for row in own]
        axes.scatter(x, y, s=42, color=colour, marker=marker, label=sampler, zorder=3)
        if sampler == "sae-jax":
            axes.hlines(y, 1, x, color=colour, alpha=0.35)
            for point in zip(x, y, strict=True):
                axes.annotate(f"{ratio(point[0])}×", point, (7, -3), textcoords="offset points", color=colour)
    axes.axvline(1, color="0.25", linewidth=1, label=REFERENCE)
    ratios = [row["ratio_to_nuts"] for row in rows]
    axes.set(xscale="log", xlim=(min(ratios) / 1.6, max(ratios) * 2.5), ylim=(len(problems) - 0.4, -0.6))
    axes.set_yticks(range(len(problems)), problems)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(which="minor", labelbottom=False)
    axes.tick_params(axis="y", length=0)
    axes.set_xlabel("Smallest bulk ESS per second, as a multiple of NUTS's (compilation left out)")
    where = f"{machine['processor']}, {machine['cores']} cores; JAX on {machine['JAX devices']}"
    axes.set_title(where, fontsize=9, color="0.35", loc="left")
    axes.grid(axis="x", color="0.9")
    axes.spines[["top", "right", "left"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=5, frameon=False, columnspacing=1.2, handletextpad=0.4)
    figure.savefig(file, dpi=120)
