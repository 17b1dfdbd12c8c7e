"""Results as HTML for a notebook."""

from collections.abc import Iterable
from html import escape

import pandas as pd

from sae_jax.results.text import number


def view(lines: list[str], warnings: Iterable[str], tables: Iterable[pd.DataFrame]) -> str:
    """A title, further lines, the warnings and the ends of each table, all escaped."""
    parts = [f"<p><b>{escape(lines[0])}</b><br>{'<br>'.join(map(escape, lines[1:]))}</p>"]
    parts += [f"<p><b>Warning:</b> {escape(text)}</p>" for text in warnings]
    parts += [
        table.to_html(index=False, max_rows=20, float_format=number, na_rep="-", border=0)
        for table in tables
        if len(table)
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
