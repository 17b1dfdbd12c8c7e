"""Speed beside the peers, growth with size, and the wait: `python -m benchmarks --out FOLDER`."""
