"""Chains, devices and convergence monitoring. Nothing here knows a particular model."""
