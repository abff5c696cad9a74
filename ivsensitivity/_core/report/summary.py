"""A statsmodels summary whose exporters escape everything."""

import csv
import html
import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib.table import SimpleTable

from ivsensitivity._core.report.escape import csv_field, latex

_WIDTH = 78


def number(value: float) -> str:
    """Format with four significant digits, in plain notation where that is readable."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}"
    magnitude = math.floor(math.log10(abs(float(f"{value:.4g}"))))
    if not -6 <= magnitude < 12:
        return f"{value:.3e}"
    return f"{value:.{max(3 - magnitude, 0)}f}"


def _width(text: str) -> int:
    return max([_WIDTH, *map(len, text.splitlines())])


@dataclass(frozen=True)
class Section:
    """A table of plain text. The first column is the row labels."""

    title: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()

    @classmethod
    def of(cls, table: SimpleTable) -> "Section":
        """Read one of statsmodels' tables as it stands now."""
        lines = [
            [c.data if isinstance(c.data, str) else c.format(0, "txt").strip() for c in row]
            for row in table
        ]
        size = max(map(len, lines))
        lines = [line + [""] * (size - len(line)) for line in lines]
        headed = table[0].datatype == "header"
        return cls(table.title or "", lines[headed:], lines[0] if headed else ())

    @property
    def lines(self) -> list[Sequence[str]]:
        """The header, if there is one, and the rows."""
        return [self.header, *self.rows] if self.header else list(self.rows)

    def as_text(self) -> str:
        """Align the columns across the page. A list of facts wraps instead."""
        lines = self.lines
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        if not self.header and len(widths) == 2:
            indent = " " * (widths[0] + 2)
            body = [
                textwrap.fill(
                    value or " ",
                    max(_WIDTH, len(indent) + 20),
                    initial_indent=key.ljust(len(indent)),
                    subsequent_indent=indent,
                    break_long_words=False,
                    break_on_hyphens=False,
                )
                for key, value in lines
            ]
        else:
            gap, extra = divmod(_WIDTH - sum(widths), max(len(widths) - 1, 1))
            gap, extra = (gap, extra) if gap >= 2 else (2, 0)
            body = [
                line[0].ljust(widths[0] + extra)
                + "".join(c.rjust(w + gap) for c, w in zip(line[1:], widths[1:], strict=True))
                for line in lines
            ]
        body = [line.rstrip() for line in body]
        title = [self.title, "-" * _width("\n".join(body))] if self.title else []
        return "\n".join([*title, *body])

    def as_html(self) -> str:
        """Return an HTML table."""
        side = "right" if self.header else "left"

        def row(cells: Sequence[str], tag: str) -> str:
            rest = (f'<{tag} style="text-align:{side}">{html.escape(c)}</{tag}>' for c in cells[1:])
            return (
                f'<tr><th style="text-align:left">{html.escape(cells[0])}</th>{"".join(rest)}</tr>'
            )

        caption = f"<caption>{html.escape(self.title)}</caption>" if self.title else ""
        head = f"<thead>{row(self.header, 'th')}</thead>" if self.header else ""
        body = "\n".join(row(cells, "td") for cells in self.rows)
        return f'<table class="simpletable">{caption}{head}\n<tbody>\n{body}\n</tbody></table>'

    def as_latex(self) -> str:
        """Return a booktabs table as wide as the line."""
        size = len(self.lines[0])
        facts = not self.header and size == 2
        columns = r"lp{0.62\linewidth}" if facts else "l" + "r" * (size - 1)
        lines = [rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}@{{}}}}"]
        if self.title:
            lines.append(rf"\multicolumn{{{size}}}{{@{{}}l}}{{\textit{{{latex(self.title)}}}}} \\")
        lines.append(r"\toprule")
        for position, cells in enumerate(self.lines):
            lines.append("{}" + " & ".join(map(latex, cells)) + r" \\")
            if self.header and position == 0:
                lines.append(r"\midrule")
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular*}"])


class Summary(statsmodels_summary.Summary):
    """Tables and sentences, for printing or for export.

    A subclass of the statsmodels class, so ``tables`` can be edited and added to. Variable names
    stay text in every format.
    """

    def __init__(self, title: str, blocks: Sequence[Section | str]) -> None:
        super().__init__()
        self._title = title
        self._layout = [
            SimpleTable([list(row) for row in b.rows], list(b.header) or None, title=b.title)
            if isinstance(b, Section)
            else b
            for b in blocks
            if b
        ]
        self.tables = [block for block in self._layout if not isinstance(block, str)]

    @property
    def _blocks(self) -> list[Section | str]:
        """The tables as they stand now, each after the sentences that first came before it."""
        position = {id(block): k for k, block in enumerate(self._layout)}
        opening = next((k for k, b in enumerate(self._layout) if not isinstance(b, str)), 0)
        blocks: list[Any] = []
        done = 0
        for table in self.tables:
            reached = max(done, position.get(id(table), opening))
            blocks += [text for text in self._layout[done:reached] if isinstance(text, str)]
            blocks += [Section.of(table)] if len(table) else []
            done = reached
        blocks += [text for text in self._layout[done:] if isinstance(text, str)]
        return [*blocks, *filter(None, (self.extra_txt or "").splitlines())]

    def as_text(self) -> str:
        """Return plain text."""
        parts = [
            block.as_text()
            if isinstance(block, Section)
            else textwrap.fill(block, _WIDTH, break_long_words=False, break_on_hyphens=False)
            for block in self._blocks
        ]
        body = "\n\n".join(parts)
        rule = "=" * _width(body)
        return "\n".join([self._title.center(len(rule)).rstrip(), rule, body, rule])

    def as_html(self) -> str:
        """Return an HTML fragment."""
        parts = [
            block.as_html() if isinstance(block, Section) else f"<p>{html.escape(block)}</p>"
            for block in self._blocks
        ]
        return "\n".join([f"<h3>{html.escape(self._title)}</h3>", *parts])

    def as_latex(self) -> str:
        """Return a LaTeX fragment. It needs the booktabs package."""
        parts = [
            block.as_latex() if isinstance(block, Section) else latex(block)
            for block in self._blocks
        ]
        parts.insert(0, rf"\textbf{{{latex(self._title)}}}")
        body = "\n\\par\\medskip\n".join(f"\\noindent {part}" for part in parts)
        return f"\\begingroup\\small\\setlength{{\\tabcolsep}}{{3pt}}\n{body}\n\\par\\endgroup\n"

    def as_csv(self) -> str:
        """Return CSV. Text that a spreadsheet would run gets a leading apostrophe."""
        rows: list[Sequence[str]] = [[self._title]]
        for block in self._blocks:
            if isinstance(block, Section):
                rows += [[], *([[block.title]] if block.title else []), *block.lines]
            else:
                rows += [[], [block]]
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows([map(csv_field, row) for row in rows])
        return buffer.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> None:
        """Leave notebooks to the HTML: they cannot typeset these tables."""
