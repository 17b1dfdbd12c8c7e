"""One NUTS fit, which must agree with quadrature and survive saving."""

import tempfile
from pathlib import Path

import sae_jax as sae

model = sae.FayHerriot("direct ~ C(major_area)", sae.datasets.milk(), area="area", se="se")
fit, exact = model.sample(sampler="nuts", seed=1), model.fit("quadrature").estimates
with tempfile.TemporaryDirectory() as folder:
    fit.save(Path(folder) / "fit.nc")
    loaded = sae.load(Path(folder) / "fit.nc").estimates

gap = ((loaded["estimate"] - exact["estimate"]) / exact["se"]).abs().max()
print(f"NUTS is within {gap:.3f} standard deviations of quadrature, with {sae.__file__}.")
assert fit.convergence.converged and gap < 5 / fit.convergence.min_ess**0.5
