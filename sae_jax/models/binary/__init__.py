"""The parts of the logistic model: its sample, its population and their checks."""
