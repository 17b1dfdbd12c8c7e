"""Simulation studies: replicates, their metrics, and where they run."""
