"""A released import path. The code is in ``core``."""

from sae_kernels.core.lapack import *  # noqa: F403
