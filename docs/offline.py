"""A hook of MkDocs that makes the manual work without a network or a font: formulas are drawn as it is built."""

import html
import re

import ziamath

ziamath.config.svg2 = False  # each formula holds its own glyphs
ziamath.config.precision = 2
_SIZE = 18

_IN_PAGES = re.compile(r'(?<=class="arithmatex">)\\([\[(])(.*?)\\[\])]', re.DOTALL)
_IN_NOTEBOOKS = re.compile(r"(\$\$?)([^$<>]+)\1")
_ROLE = re.compile(r":(math|class|meth|func|attr):<code>(.*?)</code>", re.DOTALL)  # Sphinx's, in docstrings
_PARAGRAPH = re.compile(r"<(p|li)>.*?</\1>", re.DOTALL)
_REMOTE_SCRIPT = re.compile(r'<script[^>]*(?:src="(?:https?:[^"]*)?"|"module"|mathjax)[^>]*>.*?</script>', re.DOTALL)
_LINK = re.compile(r'(href="[^":#]+)\.(?:md|ipynb)(?=["#])')


def on_page_content(content, page, **_):
    if not page.file.src_uri.endswith(".ipynb"):
        content = _ROLE.sub(lambda role: _drawn(role[2]) if role[1] == "math" else f"<code>{role[2]}</code>", content)
        return _IN_PAGES.sub(lambda found: _drawn(found[2], found[1] == "["), content)

    def typeset(paragraph):
        return _IN_NOTEBOOKS.sub(lambda found: _drawn(found[2], found[1] == "$$"), paragraph[0])

    return _LINK.sub(r"\1.html", _PARAGRAPH.sub(typeset, _REMOTE_SCRIPT.sub("", content)))


def _drawn(formula, is_block=False):
    drawn = ziamath.Latex(formula := html.unescape(formula), size=_SIZE, inline=not is_block)
    style = 'class="formula"' if is_block else f'style="vertical-align: {drawn.getyofst() - 1:.1f}px"'
    return drawn.svg().replace("<svg ", f'<svg role="img" aria-label="{html.escape(formula)}" {style} ', 1)
