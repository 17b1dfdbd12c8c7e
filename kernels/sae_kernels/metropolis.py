"""A released import path. The code is in ``core``."""

from sae_kernels.core.metropolis import *  # noqa: F403
