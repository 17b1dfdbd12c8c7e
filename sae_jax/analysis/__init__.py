"""Functions of a Fit: checks, comparisons, ranks and benchmarking."""
