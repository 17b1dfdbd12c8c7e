"""EBLUP-B: Fay-Herriot on the means of a sample of units, with variances σ²/n (Ardilly, §7)."""
