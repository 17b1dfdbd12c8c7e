"""Functions of a Fit: checks, comparisons, ranks and benchmarking."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, ["checks", "ensemble", "selection"])
