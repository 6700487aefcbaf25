"""Pieces of a self-contained HTML page. All text is escaped here."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Sequence
from typing import Any

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #ddd; text-align: right; white-space: nowrap }
th:first-child, td:first-child { text-align: left }
th { border-bottom: 2px solid #888 }
small { color: #666 }
td small { display: block }
img { max-width: 100% }
"""


class Markup(str):
    """Text that is HTML already."""


def escape(text: object) -> Markup:
    """Any value as HTML. Markup passes unchanged."""
    return text if isinstance(text, Markup) else Markup(html.escape(str(text)))


def tag(name: str, *contents: object) -> Markup:
    """An element without attributes, around its escaped contents."""
    return Markup(f"<{name}>{''.join(map(escape, contents))}</{name}>")


def join(parts: Iterable[object]) -> Markup:
    """Escaped parts, one a line."""
    return Markup("\n".join(map(escape, parts)))


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> Markup:
    """A table with a header line, and a line of cells for each of `rows`."""
    lines = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    return tag("table", join([tag("tr", *(tag("th", cell) for cell in header)), *lines]))


def svg(draw: Callable[[Any], None], size: tuple[float, float]) -> bytes:
    """The plot that `draw` makes on a matplotlib Figure of `size` inches. Equal data gives equal bytes."""
    import matplotlib
    from matplotlib.figure import Figure

    open_frame = {"axes.spines.top": False, "axes.spines.right": False}
    with matplotlib.rc_context({"svg.hashsalt": "spkadapt", "text.parse_math": False, **open_frame}):
        canvas, data = Figure(size, layout="constrained"), io.BytesIO()
        draw(canvas)
        canvas.savefig(data, format="svg", metadata={"Date": None, "Creator": None})
    return data.getvalue()


def figure(draw: Callable[[Any], None], description: str, size: tuple[float, float] = (7.5, 4)) -> Markup:
    """A plot as an embedded image, or a note in its place if matplotlib is missing."""
    try:
        data = base64.b64encode(svg(draw, size)).decode()
    except ModuleNotFoundError:
        return tag("p", f"The plot of {description} needs matplotlib: install spkadapt's extra 'plot'.")
    return Markup(f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">')


def page(title: str, sections: Iterable[Markup]) -> str:
    """A whole document, with its style inside it."""
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    body = join([tag("h1", title), *sections])
    head += f"{tag('title', title)}<style>{_STYLE}</style>"
    return f'<!doctype html>\n<html lang="en"><head>{head}</head>\n<body>{body}</body></html>'
