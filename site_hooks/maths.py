"""Formulas become MathML as the site is built, so a browser draws them with no script and no network."""

import html
import re

from math_core import LatexError, LatexToMathML
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.pages import Page

log = get_plugin_logger("maths")
_CONVERTER = LatexToMathML(fancy_error=False, allow_unreliable_rendering=True)
# How pymdownx.arithmatex marks a formula: a span in a line, and a div for a block.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_NOT_PROSE = re.compile(r"<(code|math)\b.*?</\1>", re.S)
_STRAY_LATEX = re.compile(r"\$\$|\$[^$<]*\\[A-Za-z]+")


def on_page_content(content: str, page: Page, **_: object) -> str:
    """A warning fails the strict build, which still goes on to name every fault."""

    def mathml(formula: re.Match[str]) -> str:
        tag, latex = formula[1], html.unescape(formula[2]).strip()
        try:
            converted = _CONVERTER.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            log.warning("%s: cannot convert %s: %s", page.file.src_uri, latex, error)
            return f"<code>{formula[2]}</code>"
        return f'<{tag} class="maths" data-search-exclude>{converted}</{tag}>'

    content = _FORMULA.sub(mathml, content)
    prose = _NOT_PROSE.sub("", content)
    if stray := _STRAY_LATEX.search(prose):
        log.warning(
            "%s: LaTeX outside a formula, at %r. Put blank lines around a $$ block, and no space inside a $.",
            page.file.src_uri,
            prose[stray.start() : stray.end() + 30],
        )
    return content
