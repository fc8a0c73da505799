"""The frame of every picture: a title that names the problem, rows of panels, a legend and a footnote."""

import dataclasses
import io
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator

from mf_agents.pictures.lineup import Lineup, Member
from mf_agents.pictures.views import Facet
from mf_envs.black_box import BlackBox
from mf_envs.definition import keywords
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array
from mf_envs.rendering.axes import StateAxes, plain

PANEL_WIDTH, PANEL_HEIGHT = 3.2, 2.8  # inches
_LETTERS_AN_INCH = 10  # of a title
_LINE = 0.2  # inches
Drawn = TypeVar("Drawn")


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it, whether or not pyplot has been used."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


class _Layout(ConstrainedLayoutEngine):
    def execute(self, figure: Figure) -> Any:
        """A panel of fixed shape, such as a circle, takes more passes to settle than Matplotlib gives it."""
        if any(axes.get_aspect() != "auto" for axes in figure.axes):
            for _ in range(2):
                super().execute(figure)
        return super().execute(figure)


def title_of(env_id: str, problem: Problem, what: str) -> list[str]:
    """A second line has the keywords that differ from the class's own, if they are short."""
    defaults = {field.name: keywords.plain(field.default) for field in dataclasses.fields(problem)}
    values = {name: keywords.plain(value) for name, value in keywords.storable_keywords(problem).items()}
    shown = () if isinstance(problem, BlackBox) else values
    changed = [
        f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in values.items()
        if name in shown and len(str(value)) < 30 and repr(value) != repr(defaults[name]) and value != defaults[name]
    ]
    return [f"{env_id}: {what}", *([", ".join(changed)] if changed else [])]


def new_sheet(title: list[str], width: float, heights: list[float], notes: Sequence[str] = ()) -> tuple[Figure, Any]:
    """A figure, and a subfigure for each of `heights`, one above the other."""
    width = max(width, 2 * PANEL_WIDTH)
    letters = int(_LETTERS_AN_INCH * width)
    top, bottom = "\n".join(plain(line, letters) for line in title), plain(" ".join(notes), int(1.5 * letters))
    lines = len(top.splitlines()) + 0.75 * len(bottom.splitlines())
    figure = _Figure(figsize=(width, sum(heights) + _LINE * lines + 0.1), layout=_Layout(w_pad=0.07, h_pad=0.05))
    figure.suptitle(top, fontsize=12)
    if bottom:
        figure.supxlabel(bottom, fontsize=8, color="#444444")
    return figure, figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]


def add_legend(part: Any, axes: Any) -> None:
    """Below the panels, where it hides nothing."""
    handles, labels = axes.get_legend_handles_labels()
    widest = max(len(line) for label in labels for line in label.splitlines() or [""]) + 9  # with its line
    columns = max(int(1.45 * _LETTERS_AN_INCH * part.bbox.width / part.dpi) // widest, 1)
    part.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)


def draw_spread(axes: Any, member: Member, places: Array, means: Array, sides: Sequence[Array]) -> None:
    """A mean, with a band round it. A solution's band is only outlined, so that what was learnt shows through."""
    axes.plot(places, means, label=plain(member.label), marker="o" if len(places) < 5 else None, **member.style)
    if member.solution:
        axes.plot(places, np.transpose(sides), linewidth=0.6, **member.style)
    else:
        axes.fill_between(places, *sides, color=member.colour, alpha=0.18, linewidth=0)


class Grid:
    """A panel for each member and facet, with the members side by side wherever they fit."""

    def __init__(self, lineup: Lineup, facets: list[Facet]) -> None:
        self._scene, self._facets, members = lineup, facets, len(lineup.members)
        self._row_a_member = len(facets) > 1 and not facets[0].across.is_time
        if self._row_a_member:
            self._shape = members, len(facets)
        else:
            columns = members if members <= 3 or len(facets) > 1 else 2 if members == 4 else 3
            self._shape = math.ceil(members / columns) * len(facets), columns
        shrink = 0.75 if self._shape[1] > 3 else 1.2 if self._shape[1] < 3 else 1
        self.width = PANEL_WIDTH * shrink * self._shape[1] + 0.6
        self.height = PANEL_HEIGHT * min(shrink, 1) * self._shape[0] + 0.9 * self._row_a_member
        if facets[0].across.is_circle != facets[0].up.is_circle:  # a circle has labels all round it
            self.width, self.height = self.width + 0.4 * self._shape[1], self.height + 0.4 * self._shape[0]

    def colour_groups(self, drawn: list[Drawn]) -> list[list[Drawn]]:
        """Those that share a range of colours. Each time has its own, since a crowd can thin out a hundredfold."""
        if not self._row_a_member:
            return [drawn]
        return [drawn[column :: self._shape[1]] for column in range(self._shape[1])]

    def add_colour_bar(self, part: Any, mesh: Any, panels: list[StateAxes], label: str, extend: str) -> None:
        place = {"location": "bottom", "aspect": 14, "pad": 0.02} if self._row_a_member else {"aspect": 7 * self.height}
        ticks = MaxNLocator(2 if self._row_a_member else 5, steps=[1, 2, 5, 10], min_n_ticks=2)
        part.colorbar(
            mesh,
            ax=[panel.axes for panel in panels],
            label=plain(label, 26),
            extend=extend,
            ticks=ticks,
            panchor=False,
            **place,
        )

    def panels(self, part: Any) -> Iterator[tuple[Member, Facet, StateAxes]]:
        lineup, (rows, columns) = self._scene, self._shape
        pairs = [(member, facet) for facet in self._facets for member in lineup.members]
        if self._row_a_member:
            pairs = [(member, facet) for member in lineup.members for facet in self._facets]
        places, letters = part.add_gridspec(rows, columns), int(1.15 * _LETTERS_AN_INCH * (self.width - 1) / columns)
        in_one_line = all(len(member.label) + len(facet.label) + 2 <= letters for member, facet in pairs)
        for index, (member, facet) in enumerate(pairs):
            panel = StateAxes(part, places[index], lineup.problem, facet.across, facet.up)
            words = [plain(text, letters) for text in (member.label, facet.label) if text]
            panel.axes.set_title((", " if in_one_line else "\n").join(words), fontsize=10)
            if not panel.is_round:  # all have the same scales, so the outer panels name them
                if index % columns:
                    panel.axes.set_ylabel("")
                if index + columns < len(pairs):
                    panel.axes.set_xlabel("")
            yield member, facet, panel
