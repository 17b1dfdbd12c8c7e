"""A released import path. The code is in ``core``."""

from sae_kernels.core.kernel import *  # noqa: F403
