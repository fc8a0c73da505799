"""One table of text, for a terminal, Markdown, LaTeX and HTML. A user's names stay text in each."""

import html
import re
from dataclasses import dataclass

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_FIGURE = re.compile(r"(?P<whole>-?\d[\d,]*)(?P<rest>(?:\.\d+)?)(?: (?P<range>\([-\d,.]+ to [-\d,.]+\)))?")


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 10**digits else f"{round(value, 5) + 0:.{digits}g}".replace("e-0", "e-")


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    notes: tuple[str, ...] = ()

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        lines = [self.header, ["-" * width for width in widths], *self.rows]
        body = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
        return "\n".join([self.title, *body, *self.notes])

    def markdown(self) -> str:
        return f"### {markdown_text(self.title)}\n\n{self.markdown_body()}"

    def markdown_body(self) -> str:
        lines = [[markdown_text(cell) for cell in row] for row in (self.header, *self.rows)]
        lines.insert(1, ["---"] * len(self.header))
        table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return "\n\n".join([table, *map(markdown_text, self.notes)]) + "\n"

    def latex(self) -> str:
        """It needs no package. A column of figures is two, which meet at the decimal point."""
        columns = self._figures()
        layout = "".join("r@{}l" if figures else "r" if index else "l" for index, figures in enumerate(columns))

        def line(texts: list[str], size: str = "") -> list[str]:
            return [
                rf"\multicolumn{{2}}{{l}}{{{size}{_latex_text(text)}}}" if figures else _latex_text(text)
                for text, figures in zip(texts, columns, strict=True)
            ]

        body = []
        for index, row in enumerate(self.rows):
            cells, ranges = line(row), [""] * len(row)
            for place, figures in enumerate(columns):
                if figures and (figure := figures[index]):
                    cells[place] = f"{_latex_text(figure['whole'])} & {_latex_text(figure['rest'])}"
                    ranges[place] = figure["range"] or ""
            # Ranges go on a line of their own, or the table would be wider than a page.
            body += [cells, line(ranges, r"\tiny ")] if any(ranges) else [cells]
        header, *rows = (" & ".join(cells) + r" \\" for cells in (line(self.header), *body))
        return "\n".join(
            [
                r"\begin{table}[htbp]",
                rf"\caption{{{_latex_text(self.title)}}}",
                r"\footnotesize\setlength{\tabcolsep}{3pt}\smallskip",
                rf"\makebox[\linewidth]{{\begin{{tabular}}{{{layout}}}",  # a wide table stays centred
                *(r"\hline", header, r"\hline", *rows, r"\hline"),
                r"\end{tabular}}\par\smallskip",
                *map(_latex_text, self.notes),
                "\\end{table}\n",
            ]
        )

    def html(self) -> str:
        """Figures are padded until their decimal points line up, and a range has a cell of its own."""
        head, columns = "", []
        for index, (name, figures) in enumerate(zip(self.header, self._figures(), strict=True)):
            cells = [f"<td>{html.escape(row[index])}</td>" for row in self.rows]
            widths = [max(len(figure["rest"]) - 0.5, 0) if figure else 0 for figure in figures]  # a point is narrow
            has_ranges = any(figure and figure["range"] for figure in figures)
            for place, width in enumerate(widths):
                middle, _, ends = self.rows[place][index].partition(" ")
                cells[place] = f"<td style='padding-right: {max(widths) - width:g}ch'>{middle}</td>"
                cells[place] += f"<td class='range'>{ends}</td>" * has_ranges
            head += f"<th{' colspan=2' * has_ranges}>{html.escape(name)}</th>"
            columns.append(cells)
        body = "".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))
        notes = "".join(f"<p class='note'>{html.escape(note)}</p>" for note in self.notes)
        table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        return f"<h2>{html.escape(self.title)}</h2><div class='wide'>{table}</div>{notes}"

    def _figures(self) -> list[list[re.Match[str] | None]]:
        """For each column, its cells taken apart. It is empty for a column that holds any words."""
        columns = [[row[index] for row in self.rows] for index in range(len(self.header))]
        return [
            [_FIGURE.fullmatch(cell) for cell in cells]
            if all(cell == "-" or _FIGURE.fullmatch(cell) for cell in cells)
            else []
            for cells in columns
        ]


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_|<>\[\]&])", r"\\\1", " ".join(text.split()))


def _latex_text(text: str) -> str:
    special = r"[\\~^±<>|&%$#_{}\[\]]|-(?=-)|(?<![\w-])-(?=\d)"
    return re.sub(special, _latex_character, " ".join(text.split()))


def _latex_character(found: re.Match[str]) -> str:
    if found[0] == "-":  # a flag's two dashes must not join, and a minus sign is longer than a hyphen
        return "-{}" if found.string[found.end()] == "-" else "$-$"
    return _LATEX.get(found[0], "\\" + found[0])
