"""The table of results, as text, HTML, Markdown and LaTeX.

Among each model's rows, the best figure of a column is bold and the second best is underlined.
"""

import math
import re
import shutil
import sys
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from protomask.files import write
from protomask.reports.metrics import OPENOOD_FPR95, OPENOOD_NOTE, Metric, metric_named
from protomask.reports.templates import render
from protomask.reports.text import interval_text, text_table

#: One line of results.csv.
Row = dict[str, Any]
#: The values that differ significantly from the reference detector's, as (detector, dataset,
#: metric).
Marked = Collection[tuple[str, str, str]]


@dataclass(frozen=True)
class Cell:
    """One formatted value in the results table. The default is a dash, for a value not measured."""

    text: str = "-"
    #: The value's rank in its column: 0 for the best, 1 for the second best, and None otherwise.
    place: int | None = None
    interval: str = ""
    #: Whether the value differs significantly from the reference detector's.
    is_marked: bool = False


class Column(NamedTuple):
    """One column of the results table.

    Most columns stand for one OOD dataset, and show several metrics side by side, such as FPR95 /
    AUROC. A metric that does not depend on the OOD dataset, such as the accuracy, has a column of
    its own.
    """

    title: str
    metrics: tuple[Metric, ...]
    #: For each row, one cell per metric.
    cells: list[tuple[Cell, ...]]

    @property
    def is_set(self) -> bool:
        return self.metrics[0].is_per_set


@dataclass(frozen=True)
class Table:
    #: The title of each row.
    titles: list[str]
    columns: list[Column]
    notes: list[str]
    #: The titles of the rows that the others are compared with, and the name of the significance
    #: test.
    references: Collection[str] = ()
    test: str = ""
    #: The indices of the rows at which the results of another model begin.
    model_starts: Collection[int] = ()

    @classmethod
    def of(
        cls,
        rows: Sequence[Row],
        title: Callable[[str], str],
        references: Sequence[str | None] = (),
        marked: Marked = (),
        test: str = "",
        metrics: Sequence[str] = ("fpr95", "auroc"),
    ) -> "Table":
        """Build a table with one line per detector from the rows of results.csv.

        Args:
            rows: The results, with one row for each pair of a detector and an OOD dataset.
            title: A function that gives the display title for a detector's or a dataset's name.
            references: The baseline detectors that the others are compared with.
            marked: The (detector, dataset, metric) triples whose values differ significantly from
                the baseline's.
            test: The name of the significance test that found those differences.
            metrics: The names of the metrics to show.
        """
        any_row_of = {row["detector"]: row for row in rows}
        detectors = list(any_row_of)
        per_set = [name for name in metrics if metric_named(name).is_per_set]
        set_notes = {row["ood_set"]: row.get("note") for row in rows} if per_set else {}

        columns = []
        for name, note in set_notes.items():
            heading = f"{title(name)}*" if note else title(name)
            of_set = [row for row in rows if row["ood_set"] == name]
            columns.append(_column(heading, per_set, of_set, detectors, marked))
        for name in metrics:
            if name not in per_set:
                heading = metric_named(name).title
                columns.append(_column(heading, [name], [*any_row_of.values()], detectors, ()))

        notes = [OPENOOD_NOTE] if any(OPENOOD_FPR95 in name for name in metrics) else []
        notes += [f"* {title(name)}: {note}." for name, note in set_notes.items() if note]
        inverted = dict.fromkeys(title(row["detector"]) for row in rows if row["auroc"] < 50)
        if inverted:
            notes.append(f"Below chance on some set (AUROC under 50): {', '.join(inverted)}.")
        reference_titles = [title(label) for label in references if label]
        models = [row.get("model") for row in any_row_of.values()]
        starts = [
            number for number in range(1, len(models)) if models[number] != models[number - 1]
        ]
        return cls(list(map(title, detectors)), columns, notes, reference_titles, test, starts)

    @property
    def headings(self) -> list[str]:
        return [column.title for column in self.columns]

    @property
    def set_metrics(self) -> tuple[Metric, ...]:
        """The metrics that the table shows for each OOD dataset."""
        return next((column.metrics for column in self.columns if column.is_set), ())

    @property
    def legend(self) -> str:
        """The names of the metrics that are shown for each OOD dataset, such as `FPR95 / AUROC`."""
        return " / ".join(metric.title for metric in self.set_metrics)

    @property
    def units(self) -> str:
        """The text `, in %` to append to the table's heading, or "" if no metric is a percentage.

        If only some metrics are percentages, the text goes on to name the exceptions.
        """
        metrics = {metric for column in self.columns for metric in column.metrics}
        others = sorted(metric.title for metric in metrics if not metric.is_percent)
        if len(others) == len(metrics):
            return ""
        return f", in % except for {' and '.join(others)}" if others else ", in %"

    def parts(self, most: int) -> list["Table"]:
        """Split the table into tables of nearly equal width, with at most `most` columns each."""
        count = len(self.columns)
        step = math.ceil(count / math.ceil(count / most))
        starts = range(0, count, step)
        return [replace(self, columns=self.columns[at : at + step], notes=[]) for at in starts]

    def save(self, folder: Path) -> None:
        write(folder / "results.md", self.markdown())
        write(folder / "results.tex", self.latex())

    def text(self, heading: str | None = None, styled: bool = False) -> str:
        """Return the results table as plain text.

        If `styled` is true and the output is a terminal, the best values are highlighted and the
        table is split to fit the terminal's width.
        """
        marks = {}
        width = 10_000
        if styled and sys.stdout.isatty():
            marks = {0: "\x1b[1m{}\x1b[0m", 1: "\x1b[4m{}\x1b[0m"}
            width = shutil.get_terminal_size().columns
        texts = [text for _, *figures in self.lines({}, " / ") for text in figures]
        column_width = max(map(len, [*texts, *self.headings])) + 2
        columns_that_fit = (width - max(map(len, self.titles))) // column_width
        tables = [
            text_table(["", *part.headings], part.lines(marks, " / "))
            for part in self.parts(max(columns_that_fit, 1))
        ]
        lines = [heading or self._explanation(), "\n\n".join(tables), "", *self.notes]
        return "\n".join(lines).rstrip()

    def lines(
        self, marks: Mapping[Any, str], joint: str, escape: Callable[[str], str] = str
    ) -> list[list[str]]:
        """Format each table row as a list of strings, such as `["MSP", "**12.3** / 95.1"]`.

        The first string is the row's title. Each further string is one column, which may show
        several metrics, such as FPR95 and AUROC.

        Args:
            marks: The format strings that highlight text. For example, `{0: "**{}**"}` makes the
                best value bold. The possible keys are:

                - 0: the best value.
                - 1: the second-best value.
                - "reference": the title of the detector that the others are compared with.
                - "differs": a value that differs significantly from that detector's value.
            joint: The separator between the metrics in one column, such as " / ".
            escape: A function that escapes text for the output format, such as LaTeX.
        """

        def marked(text: str, kind: Any) -> str:
            return marks.get(kind, "{}").format(text)

        def cell_text(cell: Cell) -> str:
            text = marked(escape(cell.text), cell.place)
            return marked(text, "differs") if cell.is_marked else text

        lines = []
        for number, title in enumerate(self.titles):
            heading = escape(title)
            if title in self.references:
                heading = marked(heading, "reference")
            figures = [joint.join(map(cell_text, column.cells[number])) for column in self.columns]
            lines.append([heading, *figures])
        return lines

    def html(self) -> str:
        return render("table.html", table=self)

    def markdown(self) -> str:
        marks = {0: "**{}**", 1: "<ins>{}</ins>", "reference": "***{}***"}
        lines = [
            [self.legend or "Method", *map(_markdown, self.headings)],
            ["---"] + ["---:"] * len(self.columns),
            *self.lines(marks, " / ", _markdown),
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
        metrics = [metric for column in self.columns for metric in column.metrics]
        head = [["", *map(_latex_set, self.columns)], ["Method", *map(_latex_metric, metrics)]]
        # The braces stop LaTeX from reading a leading [ or * as an argument of the previous line
        # break.
        body = [[f"{{{title}}}", *figures] for title, *figures in self.lines(marks, " & ", _latex)]
        for number in self.model_starts:
            body[number][0] = "\\midrule\n" + body[number][0]
        notes = [
            [rf"\multicolumn{{{len(metrics) + 1}}}{{l}}{{\rlap{{\scriptsize {note}}}}}"]
            for note in self._latex_notes()
        ]

        advice = r"% Needs \usepackage{booktabs}. If too wide, use \resizebox{\textwidth}{!}{...}."
        lines = [advice, rf"\begin{{tabular}}{{l{'r' * len(metrics)}}}"]
        for rule, part in ((r"\toprule", head), (r"\midrule", body), (r"\bottomrule", notes)):
            lines.append(rule)
            lines += [" & ".join(line) + r" \\" for line in part]
        return "\n".join([*lines, r"\end{tabular}", ""])

    def _latex_notes(self) -> list[str]:
        # LaTeX does not wrap text in a table, so a long note would run off the page.
        notes = [_latex(line) for note in self.notes for line in textwrap.wrap(note, 100)]
        cells = [cell for column in self.columns for row in column.cells for cell in row]
        if any(cell.is_marked for cell in cells):
            notes.append(
                rf"$^\dagger$ Differs from the row in italics at the 5\,\% level ({self.test})."
            )
        return notes

    def _explanation(self) -> str:
        """Return a line such as `FPR95 (lower is better) / AUROC (higher), in %`."""
        words, ending = [], " is better"
        for metric in self.set_metrics:
            if metric.better:
                words.append(f"{metric.title} ({metric.better}{ending})")
                ending = ""
            else:
                words.append(metric.title)
        return f"{' / '.join(words) or 'Results'}{self.units}"


def _column(
    title: str, names: Sequence[str], rows: Sequence[Row], detectors: Sequence[str], marked: Marked
) -> Column:
    """Build one column of the results table, with a line for each of the `detectors`.

    Each line shows the metrics `names` side by side, such as FPR95 and AUROC. The values come from
    `rows`, which are rows of results.csv. A missing value is shown as a dash.
    """
    by_metric = [_cells(rows, name, marked) for name in names]
    cells = [tuple(each.get(detector, Cell()) for each in by_metric) for detector in detectors]
    return Column(title, tuple(map(metric_named, names)), cells)


def _cells(rows: Sequence[Row], name: str, marked: Marked) -> dict[str, Cell]:
    """Format the metric `name` from each of the result `rows`, and return the cells by detector.

    Each cell records whether its value is the best or second best among the detectors that ran on
    the same model.
    """
    better = metric_named(name).better
    rows = [row for row in rows if row.get(name) is not None]
    cells = {}
    for row in rows:
        value = round(row[name], 2)
        rivals = [round(each[name], 2) for each in rows if each.get("model") == row.get("model")]
        best_two = sorted(set(rivals), reverse=better == "higher")[:2]
        is_placed = better is not None and len(rivals) > 1 and value in best_two

        text = f"{value:,}" if name == "images" else f"{value:.2f}"
        if row.get(f"{name}_std") is not None:
            text += f" ± {row[f'{name}_std']:.2f}"
        low, high = row.get(f"{name}_low"), row.get(f"{name}_high")
        cells[row["detector"]] = Cell(
            text,
            place=best_two.index(value) if is_placed else None,
            interval="" if low is None or high is None else interval_text(low, high),
            is_marked=(row["detector"], row["ood_set"], name) in marked,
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
_LATEX_ARROWS = {"lower": r"$\downarrow$", "higher": r"$\uparrow$", None: ""}


def _latex(text: str) -> str:
    return " ".join(text.split()).translate(_LATEX)


def _latex_set(column: Column) -> str:
    if not column.is_set:
        return ""
    return rf"\multicolumn{{{len(column.metrics)}}}{{c}}{{{_latex(column.title)}}}"


def _latex_metric(metric: Metric) -> str:
    return _latex(metric.title) + _LATEX_ARROWS[metric.better]
