"""Plots, the HTML report and spreadsheets."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, ["plots"])
