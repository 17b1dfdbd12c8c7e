"""The nested-error model y = x'β + v + e of Battese, Harter and Fuller (1988), from its summaries."""
