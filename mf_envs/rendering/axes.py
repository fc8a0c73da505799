"""One set of axes over two scales. It is round if one of them is a circle, and the other then runs outwards."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from mf_envs.definition.problem import Problem
from mf_envs.interface import Array
from mf_envs.rendering.scales import Scale, is_plane

COLOUR = "#2a6fb0"
_HALO = [withStroke(linewidth=2.5, foreground="white")]
_HOLE = 0.4  # of the ring's width, so that the first time has room to show
_QUARTER_TURNS = {-2: "−π", -1: "−π/2", 0: "0", 1: "π/2", 2: "π", 3: "3π/2"}  # noqa: RUF001


def plain(text: str, width: int = 34) -> str:
    """A user's words, in lines that fit, and never read as Matplotlib's mathematics."""
    return textwrap.fill(text, width, break_on_hyphens=False).replace("$", r"\$")


class StateAxes:
    """`figure` is a figure or a subfigure, and `place` a cell of its grid."""

    def __init__(self, figure: Any, place: Any, problem: Problem, across: Scale, up: Scale) -> None:
        self._problem, self._across, self._up = problem, across, up
        self.is_round = across.is_circle != up.is_circle
        self.axes = figure.add_subplot(place, projection="polar" if self.is_round else None)
        if self.is_round:
            self._make_round(*((across, up) if across.is_circle else (up, across)))
            return
        self.axes.set(xlim=(across.low, across.high), ylim=(up.low, up.high), xlabel=plain(across.name, 26))
        self.axes.set(ylabel=plain(up.name, 26), aspect="equal" if is_plane(problem, across, up) else "auto")
        for axis, scale in ((self.axes.xaxis, across), (self.axes.yaxis, up)):
            if scale.is_regime:
                axis.set_ticks(scale.values, list(map(plain, scale.labels)))
            else:
                axis.set_major_locator(MaxNLocator(5 + scale.is_time, steps=[1, 2, 4, 5, 10], min_n_ticks=3))

    def _make_round(self, circle: Scale, radius: Scale) -> None:
        axes, length = self.axes, circle.high - circle.low
        marks = circle.low + length * np.arange(4) / 4
        quarters = np.round(marks / (math.pi / 2), 6)
        in_radians = math.isclose(length, 2 * math.pi, rel_tol=1e-6) and set(quarters) <= _QUARTER_TURNS.keys()
        labels = [_QUARTER_TURNS[quarter] for quarter in quarters] if in_radians else [f"{mark:.3g}" for mark in marks]
        axes.set_xticks(_angles(circle, marks) % (2 * math.pi), labels)
        axes.set(xlim=(0, 2 * math.pi), ylim=(radius.low, radius.high))
        axes.set_rorigin(radius.low - _HOLE * (radius.high - radius.low))
        ticks = np.asarray(MaxNLocator(3, steps=[1, 2, 2.5, 5, 10]).tick_values(radius.low, radius.high))
        axes.set_yticks(ticks[(ticks >= radius.low) & (ticks < radius.high)])
        axes.set_rlabel_position(135)
        for label in axes.get_yticklabels():
            label.set(path_effects=_HALO, fontsize=8)
        axes.grid(color="grey", alpha=0.3, linewidth=0.5)
        axes.set_xlabel(plain(f"{circle.name}; {radius.name} runs outwards", 30))

    def _placed(self, across: Array, up: Array) -> tuple[Array, Array]:
        if not self.is_round:
            return across, up
        return (_angles(self._across, across), up) if self._across.is_circle else (_angles(self._up, up), across)

    def mesh(self, across_edges: Array, up_edges: Array, values: Array, **style: Any) -> Any:
        """`values` are `[across, up]`. Even a PDF holds them as an image, which is small and shows no seams."""
        corners = self._placed(*np.meshgrid(across_edges, up_edges, indexing="ij"))
        return self.axes.pcolormesh(*corners, values, rasterized=True, zorder=0.2, **style)

    def lines(self, observations: Array, **style: Any) -> None:
        """Paths `[times, N, 1 + d]`."""
        across, up = (observations[..., scale.column].astype(np.float64) for scale in (self._across, self._up))
        if self._across.is_circle and self._up.is_circle:  # a torus lies flat, so a path breaks where it wraps
            for values, scale in ((across, self._across), (up, self._up)):
                values[1:][np.abs(np.diff(values, axis=0)) > (scale.high - scale.low) / 2] = np.nan
        self.axes.plot(*self._placed(across, up), **style)

    def points(self, observations: Array, **style: Any) -> None:
        placed = self._placed(observations[:, self._across.column], observations[:, self._up.column])
        self.axes.scatter(*placed, linewidths=0, **style)

    def mark_landmarks(self) -> None:
        """Over time each is a line. One that is out of view is left out."""
        across, up = self._across, self._up
        for name, state in self._problem.landmarks().items():
            if len(state) < max(across.column, up.column):
                continue
            times = np.linspace(0, self._problem.horizon, 2 if across.is_time else 1)
            line = np.column_stack([times, np.tile(state, (len(times), 1))])
            if not all(scale.low <= line[0, scale.column] <= scale.high for scale in (across, up)):
                continue
            self.lines(line[:, None], color="black", linestyle=":", linewidth=1, marker="" if across.is_time else "+")
            self._name(name, line[0, across.column], line[0, up.column])

    def _name(self, name: str, across: float, up: float) -> None:
        """Each name leans away from the middle of a plane, so that two near landmarks do not collide."""
        is_left = not self._across.is_time and across < (self._across.low + self._across.high) / 2
        is_high = up > self._up.high - 0.12 * (self._up.high - self._up.low)
        self.axes.annotate(
            plain(name),
            self._placed(np.asarray(across), np.asarray(up)),
            xytext=(-3 if is_left else 3, -3 if is_high else 3),
            textcoords="offset points",
            ha="right" if is_left else "left",
            va="top" if is_high else "bottom",
            fontsize=8,
            path_effects=_HALO,
        ).set_in_layout(False)


def _angles(circle: Scale, values: Array) -> Array:
    return values * (2 * math.pi / (circle.high - circle.low))
