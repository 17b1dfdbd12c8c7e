"""A released import path. The code is in ``core``."""

from sae_kernels.core.random import *  # noqa: F403
