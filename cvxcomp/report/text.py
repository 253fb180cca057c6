"""Titled tables, as plain text for a terminal and as HTML for a notebook."""

from collections.abc import Sequence
from html import escape

Section = tuple[str, Sequence[Sequence[str]]]  # a title, and rows of cells
MAX_ROWS = 25


def as_text(sections: Sequence[Section]) -> str:
    lines = []
    for title, rows in sections:
        rows = _shortened(rows)
        widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
        lines.append(title)
        lines += ["  " + "  ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)).rstrip() for row in rows]
    return "\n".join(lines)


def as_html(sections: Sequence[Section]) -> str:
    parts = []
    for title, rows in sections:
        cells = (
            "".join(
                f'<td style="text-align:left;padding:0.15em 1.5em 0.15em 0;vertical-align:top">{escape(cell)}</td>'
                for cell in row
            )
            for row in _shortened(rows)
        )
        parts.append(f"<p><b>{escape(title)}</b></p><table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>")
    return f"<div>{''.join(parts)}</div>"


def _shortened(rows: Sequence[Sequence[str]]) -> Sequence[Sequence[str]]:
    if len(rows) <= MAX_ROWS:
        return rows
    return [*rows[: MAX_ROWS - 1], [""] * (len(rows[0]) - 1) + [f"... and {len(rows) - MAX_ROWS + 1} more"]]


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
