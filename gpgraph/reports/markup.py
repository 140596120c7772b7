"""HTML, in which users' text stays text."""

import html

import pandas as pd
from plotly.graph_objects import Figure
from plotly.offline import get_plotlyjs

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em; color: #222 }
h2 { margin: 1.4em 0 0.3em } table { border-collapse: collapse }
th, td { padding: 3px 14px; border-bottom: 1px solid #ddd; text-align: left }
.answer { font-size: 1.15em; margin: 0.3em 0 0.6em } .note { color: #666; font-size: 0.9em }
.alarms li { color: #a01c2e } .beside { display: flex; flex-wrap: wrap; gap: 2em; align-items: flex-start }
.beside > div { flex: 1; min-width: 340px }
.sensors { display: grid; grid-template-columns: repeat(auto-fill, minmax(340px, 1fr)) }
"""


def page(title: str, parts: list[str]) -> str:
    """It holds plotly's script, so it needs no network."""
    head = f'<meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style><script>{get_plotlyjs()}</script>'
    return f'<!doctype html><html lang="en"><head>{head}</head><body><h1>{title}</h1>{"".join(parts)}</body></html>'


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{html.escape(text)}</p>'


def items(lines: list[str], style: str = "") -> str:
    return f'<ul class="{style}">{"".join(f"<li>{html.escape(line)}</li>" for line in lines)}</ul>' * bool(lines)


def table(rows: pd.DataFrame, if_empty: str = "") -> str:
    if rows.empty:
        return paragraph(if_empty) * bool(if_empty)
    return rows.to_html(index=False, border=0, float_format="{:.3g}".format)


def figure(drawn: Figure, name: str, **config: bool) -> str:
    return drawn.to_html(
        {"displaylogo": False, "responsive": True, **config},
        include_plotlyjs=False,
        full_html=False,
        div_id=name,
        default_height=f"{drawn.layout.height}px",
    )
