"""A single HTML file that holds summaries and their figure."""

import base64
import html
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ivsensitivity._core.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 Georgia, serif; max-width: 54rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: white; }
h3 { font-size: 1.4rem; margin: 2.5rem 0 1rem; }
table { width: 100%; border-collapse: collapse; margin: 1.5rem 0; font-size: 0.9rem;
        border-top: 2px solid; border-bottom: 2px solid; font-variant-numeric: lining-nums; }
caption { text-align: left; font-style: italic; font-size: 1rem; padding-bottom: 0.3rem; }
th, td { padding: 0.15rem 0.5rem; font-weight: normal; overflow-wrap: anywhere; }
thead { border-bottom: 1px solid; }
figure { margin: 2rem 0; font-size: 0.9rem; }
img { width: 100%; }
"""


def html_page(
    title: str, main: Summary, figure: "Figure", caption: str, details: Sequence[Summary]
) -> str:
    """Return a page that needs no other file: a summary, its figure, then further summaries."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode("ascii")
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{html.escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
            main.as_html(),
            f'<figure><img src="{source}" alt="The figure that the caption describes">',
            f"<figcaption>{html.escape(caption)}</figcaption></figure>",
            *(summary.as_html() for summary in details),
            "</body>\n</html>\n",
        ]
    )
