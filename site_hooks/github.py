"""The pages are also read on GitHub. Where its Markdown differs from that of MkDocs, the site follows it."""

import re
import unicodedata
from collections import Counter

from mkdocs.config.defaults import MkDocsConfig

_FENCE_OR_ROW = re.compile(r"^```.*?^```$|^(\|[^\n]*)", re.M | re.S)
_CODE_OR_FORMULA = re.compile(r"`[^`]+`|\$[^$]+\$")
_on_this_page: Counter[str] = Counter()


def anchor(heading: str, separator: str) -> str:
    """In lower case, with a hyphen for each space and no other punctuation. Repeats are numbered from 1."""
    kept = (c for c in heading.strip().lower() if c in " -_" or unicodedata.category(c)[0] in "LMN")
    name = "".join(kept).replace(" ", separator)
    repeats = _on_this_page[name]
    _on_this_page[name] += 1
    return f"{name}{separator}{repeats}" if repeats else name


def on_config(config: MkDocsConfig) -> None:
    config.mdx_configs.setdefault("toc", {})["slugify"] = anchor


def on_page_markdown(markdown: str, **_: object) -> str:
    """In a table, GitHub needs a backslash before a bar even within code, where MkDocs would show it."""
    _on_this_page.clear()
    return _FENCE_OR_ROW.sub(lambda x: _CODE_OR_FORMULA.sub(_with_bars, x[1]) if x[1] else x[0], markdown)


def _with_bars(span: re.Match[str]) -> str:
    return span[0].replace(r"\|", "|" if span[0].startswith("`") else r"\vert{}")
