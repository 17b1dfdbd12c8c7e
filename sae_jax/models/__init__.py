"""A file for each model: it checks its input, builds arrays, picks kernels and names the output."""
