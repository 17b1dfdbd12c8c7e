"""The unit-level model of Battese, Harter and Fuller (1988)."""
