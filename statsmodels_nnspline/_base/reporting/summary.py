"""The layout of a summary as text, HTML, LaTeX and CSV.

Cells may hold the user's column names, so each format escapes whatever it would otherwise read as markup or a formula.
"""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Iterable
from itertools import zip_longest
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

Pairs = list[tuple[str, str]]  # Each pair is a label and its formatted value.
Section = tuple[str, list[list[str]]]  # A section is a title, and rows of four cells each.

_WIDTH = 78  # The text form is this many characters wide, unless its cells need more.

# Each character that LaTeX would misread maps to its escaped form.
_LATEX_ESCAPES = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX_ESCAPES |= {character: "\\" + character for character in "&%$#_{}"}


def two_columns(title: str, pairs: Pairs) -> Section:
    """Return a section with the first half of the pairs on the left, and the second half on the right."""
    half = (len(pairs) + 1) // 2
    cells = [(f"{label}:", " ".join(value.split())) for label, value in pairs]
    return title, [[*left, *right] for left, right in zip_longest(cells[:half], cells[half:], fillvalue=("", ""))]


class _EscapedTable(SimpleTable):
    """A table that shows the markup in a cell, such as a column's name, as text. statsmodels' own would obey it."""

    def as_html(self, **formats: Any) -> str:
        return self._escaped(html.escape).as_html(**formats)

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        return self._escaped(_escape_latex).as_latex_tabular(center, **{"replacements": {}, **formats})

    def as_csv(self, **formats: Any) -> str:
        return self._escaped(lambda cell: '"' + _escape_csv(cell).replace('"', '""') + '"').as_csv(**formats)

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        return SimpleTable([[escape(str(cell)) for cell in row] for row in self.data], title=self.title)


class SplineSummary(Summary):
    """A statsmodels ``Summary`` of titled tables and numbered notes."""

    def __init__(self, sections: list[Section], notes: list[str]) -> None:
        super().__init__()
        self._sections = sections
        self._notes = [f"[{number}] {note}" for number, note in enumerate(notes, 1)]
        self.tables = [_EscapedTable(rows, title=title, txt_fmt=_text_format(rows)) for title, rows in sections]
        if notes:
            super().add_extra_txt(
                ["Notes:", *(textwrap.fill(note, _WIDTH, subsequent_indent="    ") for note in self._notes)]
            )

    def add_extra_txt(self, etext: Iterable[str] | str) -> None:
        """Add lines after the notes, in every format. The existing notes are kept, since they may be warnings."""
        lines = [etext] if isinstance(etext, str) else [*map(str, etext)]
        self._notes += lines
        super().add_extra_txt([*filter(None, [self.extra_txt]), *lines])

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        return "\n\n".join([*map(str, self.tables), *filter(None, [self.extra_txt])])

    def as_html(self) -> str:
        lines = []
        for title, rows in self._sections:
            lines.append(f'<table class="simpletable">\n<caption>{html.escape(title)}</caption>')
            for row in rows:
                is_heading = row is rows[0] and _alignments(rows) == "lrrr"
                tags = ["th" if is_heading or align == "l" else "td" for align in _alignments(rows)]
                cells = zip(tags, map(html.escape, row), strict=True)
                lines.append("<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for tag, cell in cells) + "</tr>")
            lines.append("</table>")
        return "\n".join(lines + [f"<p>{html.escape(note)}</p>" for note in self._notes])

    def as_latex(self) -> str:
        lines = [r"\begin{center}", r"\begin{tabular}{lrlr}"]
        for title, rows in self._sections:
            lines += [r"\hline", rf"\multicolumn{{4}}{{c}}{{\textbf{{{_escape_latex(title)}}}}} \\", r"\hline"]
            lines += [" & ".join(map(_escape_latex, row)) + r" \\" for row in rows]
        lines += [r"\hline", r"\end{tabular}", r"\end{center}"]
        return "\n".join(lines + [f"\n{_escape_latex(note)}" for note in self._notes])

    def as_csv(self) -> str:
        stream = io.StringIO()
        rows = [row for title, rows in self._sections for row in ([title], *rows)] + [[note] for note in self._notes]
        csv.writer(stream, lineterminator="\n").writerows(
            [*map(_escape_csv, row), *[""] * (4 - len(row))] for row in rows
        )
        return stream.getvalue()


def _text_format(rows: list[list[str]]) -> dict[str, object]:
    """Return the format of a ``SimpleTable``. Each column fits its cells, and the spare width is shared equally."""
    widths = [max(len(row[column]) for row in rows) + (0, 0, 2, 1)[column] for column in range(4)]
    spare = max(_WIDTH - 3 - sum(widths), 0)
    widths = [width + (spare + column) // 4 for column, width in enumerate(widths)]
    return {"data_fmts": ["%s", "%s", "  %s", "%s"], "data_aligns": _alignments(rows), "colwidths": widths}


def _alignments(rows: list[list[str]]) -> str:
    """Return each column's alignment: "lrlr" for pairs of a label and a value, or "lrrr" for a table with a heading."""
    return "lrlr" if rows[0][0].endswith(":") else "lrrr"


def _escape_latex(text: str) -> str:
    return "".join(_LATEX_ESCAPES.get(character, character) for character in text)


def _escape_csv(cell: str) -> str:
    """Put an apostrophe before a cell that starts like a formula, so that a spreadsheet treats it as text."""
    is_number = re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", cell)
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) and not is_number else cell
