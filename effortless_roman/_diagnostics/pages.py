"""The parts that all self-contained HTML pages share."""

from __future__ import annotations

import base64
from html import escape
from pathlib import Path
from typing import Any

from .._io import replacing
from .._model.options import PathLike

_STYLE = """
body { font-family: system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em }
.maps { display: grid; grid-template-columns: repeat(auto-fit, minmax(24em, 1fr)) }
img { max-width: 100% }
th, td { text-align: left; padding: 0.2em 1.5em 0.2em 0; overflow-wrap: anywhere }
td:first-child { min-width: 12em }
pre { background: #f4f4f4; padding: 1em; white-space: pre-wrap; overflow-wrap: anywhere }
.stamps img { max-width: none; width: 13.5em; image-rendering: pixelated }
.stamps td:first-child { min-width: 0 }
.stamps td, .stamps th { white-space: nowrap; padding-right: 1em }
.stamps td:last-child { white-space: normal; min-width: 12em }
"""


class Markup(str):
    """Text that is HTML already."""


def save_page(title: str, body: str, path: PathLike, overwrite: bool) -> Path:
    """Write a page."""
    page = f"""<!DOCTYPE html>
<html lang="en">
<head><meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style></head>
<body>
<h1>{escape(title)}</h1>
{body}</body>
</html>
"""
    with replacing(path, overwrite) as temporary:
        temporary.write_text(page, "utf-8", "replace")
    return Path(path)


def html_table(header: list[str], rows: list[list[Any]]) -> str:
    """Return a table."""

    def line(cells: list[Any], tag: str) -> str:
        texts = (cell if isinstance(cell, Markup) else escape(str(cell)) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>\n"

    lines = [line(header, "th")] if header else []
    return f"<table>{''.join(lines + [line(row, 'td') for row in rows])}</table>"


def html_image(png: bytes, title: str) -> Markup:
    """Return a picture that the page itself holds."""
    encoded = base64.b64encode(png).decode()
    return Markup(f'<img alt="{escape(title)}" src="data:image/png;base64,{encoded}">\n')
