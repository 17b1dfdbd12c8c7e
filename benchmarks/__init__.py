"""Speed beside the peers: `python -m benchmarks`. Growth with size: `python -m benchmarks.scaling`."""
