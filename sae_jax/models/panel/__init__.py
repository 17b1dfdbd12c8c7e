"""The parts of TimeSeries: its options, its input, its arrays, its guards and its simulation."""
