"""Any likelihood with spatial and multilevel effects: one Gaussian algebra, one sampler and one fit.

A family states its rows and their likelihood as a ``Problem``, and says what its estimates are. All but the
sampler's steps also run on NumPy arrays, so that a user's own table has nothing more to compile.
"""
