"""The paper's table, as text, HTML, Markdown and LaTeX: best in bold, second underlined."""

import math
import re
import shutil
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from protomask.files import write
from protomask.reports.templates import render
from protomask.reports.text import interval_text, text_table

#: One line of results.csv.
Row = dict[str, Any]
_HEADING = "FPR95 (lower is better) / AUROC (higher), in %"


@dataclass(frozen=True)
class Cell:
    text: str
    #: 0 for the best in its column, 1 for the second best.
    place: int | None
    interval: str
    #: Whether it differs from the reference's, beyond chance.
    is_marked: bool = False


@dataclass(frozen=True)
class Table:
    columns: list[str]
    #: A title and, for each column, FPR95 and AUROC.
    rows: list[tuple[str, list[tuple[Cell, Cell]]]]
    notes: list[str]
    #: The titles of the rows that others are set against, and the test behind the marks.
    references: Collection[str] = ()
    test: str = ""

    @classmethod
    def of(
        cls,
        rows: Sequence[Row],
        title: Callable[[str], str],
        references: Sequence[str | None] = (),
        marked: Collection[tuple[str, str, str]] = (),
        test: str = "",
    ) -> "Table":
        """A cell is `marked` by its detector, set and metric."""
        sets = {row["ood_set"]: row.get("note") for row in rows}
        cells: dict[str, list[tuple[Cell, Cell]]] = {row["detector"]: [] for row in rows}
        for name in sets:
            column = [row for row in rows if row["ood_set"] == name]
            pairs = zip(*(_cells(column, key, marked) for key in ("fpr95", "auroc")), strict=True)
            for row, pair in zip(column, pairs, strict=True):
                cells[row["detector"]].append(pair)
        inverted = dict.fromkeys(title(row["detector"]) for row in rows if row["auroc"] < 50)
        notes = [f"* {title(name)}: {note}." for name, note in sets.items() if note]
        if inverted:
            notes.append(f"Below chance on some set (AUROC under 50): {', '.join(inverted)}.")
        columns = [f"{title(name)}*" if note else title(name) for name, note in sets.items()]
        lines = [(title(detector), pairs) for detector, pairs in cells.items()]
        return cls(columns, lines, notes, [title(label) for label in references if label], test)

    def parts(self, most: int) -> list["Table"]:
        """Tables of nearly equal width, with at most that many sets each."""
        count = len(self.columns)
        step = math.ceil(count / math.ceil(count / most))
        cuts = [slice(start, start + step) for start in range(0, count, step)]
        return [
            replace(self, columns=self.columns[c], rows=[(t, p[c]) for t, p in self.rows], notes=[])
            for c in cuts
        ]

    def save(self, folder: Path) -> None:
        write(folder / "results.md", self.markdown())
        write(folder / "results.tex", self.latex())

    def text(self, heading: str = _HEADING, styled: bool = False) -> str:
        """Return the table as text.

        If it is `styled` and the output is a terminal, the best figures are highlighted and the
        table is split to fit the terminal's width.
        """
        marks = {}
        width = 10_000
        if styled and sys.stdout.isatty():
            marks = {0: "\x1b[1m{}\x1b[0m", 1: "\x1b[4m{}\x1b[0m"}
            width = shutil.get_terminal_size().columns
        title_width = max(len(title) for title, _ in self.rows)
        cell_width = max(len(f"{a.text} / {b.text}") for _, pairs in self.rows for a, b in pairs)
        column_width = max(cell_width, *map(len, self.columns)) + 2
        columns_that_fit = (width - title_width) // column_width
        parts = self.parts(max(columns_that_fit, 1))
        tables = [text_table(["", *part.columns], part.lines(marks, " / ")) for part in parts]
        return "\n".join([heading, "\n\n".join(tables), "", *self.notes]).rstrip()

    def lines(
        self, marks: Mapping[Any, str], joint: str, escape: Callable[[str], str] = str
    ) -> list[list[str]]:
        """Return each row as a list of texts: its title, and one pair of figures for each set.

        `marks` holds format strings. Those under 0 and 1 mark the best and the second best figure,
        `differs` marks a significant difference, and `reference` marks the reference's title.
        """

        def marked(text: str, kind: Any) -> str:
            return marks.get(kind, "{}").format(text)

        def cell_text(cell: Cell) -> str:
            text = marked(escape(cell.text), cell.place)
            return marked(text, "differs") if cell.is_marked else text

        lines = []
        for title, pairs in self.rows:
            heading = escape(title)
            if title in self.references:
                heading = marked(heading, "reference")
            figures = [joint.join(map(cell_text, pair)) for pair in pairs]
            lines.append([heading, *figures])
        return lines

    def html(self) -> str:
        return render("table.html", table=self)

    def markdown(self) -> str:
        lines = [
            ["FPR95 / AUROC", *map(_markdown, self.columns)],
            ["---"] + ["---:"] * len(self.columns),
            *self.lines(
                {0: "**{}**", 1: "<ins>{}</ins>", "reference": "***{}***"}, " / ", _markdown
            ),
        ]
        table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        return table + "".join(f"\n{_markdown(note)}\n" for note in self.notes)

    def latex(self) -> str:
        marks = {
            0: r"\textbf{{{}}}",
            1: r"\underline{{{}}}",
            "reference": r"\textbf{{\textit{{{}}}}}",
            "differs": r"{}\rlap{{$^\dagger$}}",
        }
        remarks = list(map(_latex, self.notes))
        if any(cell.is_marked for _, pairs in self.rows for pair in pairs for cell in pair):
            remarks.append(
                rf"$^\dagger$ Differs from the row in italics at the 5\,\% level ({self.test})."
            )
        count = len(self.columns)
        sets = [rf"\multicolumn{{2}}{{c}}{{{_latex(name)}}}" for name in self.columns]
        head = [["", *sets], ["Method", *[r"FPR95$\downarrow$", r"AUROC$\uparrow$"] * count]]
        # The braces keep a leading [ or * from becoming an argument of the line break before.
        body = [[f"{{{title}}}", *pairs] for title, *pairs in self.lines(marks, " & ", _latex)]
        notes = [
            [rf"\multicolumn{{{2 * count + 1}}}{{l}}{{\rlap{{\scriptsize {n}}}}}"] for n in remarks
        ]
        rules = (r"\toprule", r"\midrule", r"\bottomrule")
        advice = r"% Needs \usepackage{booktabs}. If too wide, use \resizebox{\textwidth}{!}{...}."
        lines = [advice, rf"\begin{{tabular}}{{l{'rr' * count}}}"]
        for rule, part in zip(rules, (head, body, notes), strict=True):
            lines += [rule, *(" & ".join(line) + r" \\" for line in part)]
        return "\n".join([*lines, r"\end{tabular}", ""])


def _cells(column: Sequence[Row], key: str, marked: Collection[tuple[str, str, str]]) -> list[Cell]:
    podium = sorted({round(row[key], 2) for row in column}, reverse=key == "auroc")[:2]
    cells = []
    for row in column:
        value, low, spread = round(row[key], 2), row.get(f"{key}_low"), row.get(f"{key}_std")
        cells.append(
            Cell(
                f"{value:.2f}" + ("" if spread is None else f" ± {spread:.2f}"),
                podium.index(value) if value in podium and len(column) > 1 else None,
                "" if low is None else interval_text(low, row[f"{key}_high"]),
                (row["detector"], row["ood_set"], key) in marked,
            )
        )
    return cells


def _markdown(text: str) -> str:
    escaped = re.sub(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"}
)


def _latex(text: str) -> str:
    return " ".join(text.split()).translate(_LATEX)
