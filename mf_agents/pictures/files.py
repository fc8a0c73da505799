"""An agent's pictures, as files in its folder."""

import contextlib
import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
from matplotlib.figure import Figure

from mf_agents.pictures.density import density_figure
from mf_agents.pictures.learning import has_parameters, learning_figure, plot_parameters
from mf_agents.pictures.lineup import Lineup
from mf_agents.pictures.maps import policy_figure, value_figure
from mf_agents.pictures.paths import paths_figure
from mf_agents.pictures.rewards import reward_parts_figure
from mf_agents.pictures.views import Choice, Coordinates
from mf_agents.runs.files import claim, write_bytes
from mf_agents.runs.folder import FIGURES, RunFolder

if TYPE_CHECKING:
    from mf_agents.agents.base import Agent

PARAMETERS, DIAGNOSTICS, REWARD_PARTS, PATHS, DENSITY, POLICY, VALUE = FIGURES
_FOR_PRINT: Any = {"pdf.fonttype": 42}  # journals refuse the default, Type 3


def save_curves(agent: "Agent", folder: RunFolder) -> list[Path]:
    """The pictures that need no solver and no play."""
    lineup = Lineup([agent], truth=False) if agent.config.env else None
    return _save(_curves([agent], lineup), folder, "png")


def save_papers(agent: "Agent", folder: RunFolder) -> list[Path]:
    """Those that the paper has."""
    lineup = Lineup([agent], truth=True)
    played = {PATHS: paths_figure(lineup), REWARD_PARTS: reward_parts_figure(lineup)}
    return _save(_curves([agent], lineup) | played, folder, "png")


def save_all(
    agents: list["Agent"],
    folder: RunFolder,
    file_format: str = "png",
    coordinates: Coordinates = None,
    action: Choice | None = None,
    times: Sequence[float] | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """The first agent is the folder's own. Nothing is written until every picture is drawn."""
    has_problem = len(agents) > 1 or agents[0].config.env is not None
    names = [name for name in FIGURES if name != PARAMETERS or getattr(agents[0], "parameters", None)]
    claim((folder.path / f"{name}.{file_format}" for name in (names if has_problem else [DIAGNOSTICS])), overwrite)
    if not has_problem:
        return _save(_curves(agents, None), folder, file_format)
    lineup = Lineup(agents, truth=True)
    played = {
        POLICY: policy_figure(lineup, coordinates, action, times),
        DENSITY: density_figure(lineup, coordinates, times),
        PATHS: paths_figure(lineup, coordinates, action),
        REWARD_PARTS: reward_parts_figure(lineup),
    }
    with contextlib.suppress(ValueError):  # a baseline has none, nor has a planner that has not learnt
        played[VALUE] = value_figure(lineup, coordinates, times)
    return _save(_curves(agents, lineup) | played, folder, file_format)


def _curves(agents: list["Agent"], lineup: Lineup | None) -> dict[str, Figure]:
    if not agents[0].history:
        return {}
    figures = {DIAGNOSTICS: learning_figure(agents, lineup)}
    return figures | ({PARAMETERS: plot_parameters(agents[0])} if lineup and has_parameters(agents[0], lineup) else {})


def _save(figures: dict[str, Figure], folder: RunFolder, file_format: str) -> list[Path]:
    saved = []
    for name, figure in figures.items():
        with folder.optional(f"{name}.{file_format}") as path, matplotlib.rc_context(_FOR_PRINT):
            figure.savefig(file := io.BytesIO(), format=file_format, dpi=130 if file_format == "png" else 300)
            write_bytes(path, file.getvalue())
            saved.append(path)
    return saved
