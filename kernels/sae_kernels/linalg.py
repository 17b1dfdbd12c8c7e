"""A released import path. The code is in ``core``."""

from sae_kernels.core.linalg import *  # noqa: F403
