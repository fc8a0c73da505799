"""How training went: the learning curve, and the closed form's parameters."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogFormatter, MaxNLocator

from mf_agents.pictures.lineup import COLOURS, Lineup, agents_label, distinct, is_agent
from mf_agents.pictures.sheet import PANEL_HEIGHT, PANEL_WIDTH, add_legend, new_sheet, title_of
from mf_envs.interface import Array
from mf_envs.problems.portfolio import MeanVariancePortfolio
from mf_envs.rendering.axes import COLOUR
from mf_envs.solvers.quadratic.portfolio import NAMES, PortfolioSolution

if TYPE_CHECKING:
    from mf_agents.agents.base import Agent

_CURVES = {
    "reward": "reward, with entropy",
    "final_distance": "final distance from the target",
    "residual": "martingale residual",
}


def plot_learning(*agents: "Agent", truth: bool = True) -> Figure:
    """The reward of each round of training, with the martingale residual where the learner has one.

    Args:
        agents: Any that have learnt, all on one problem. A solution has no such curve.
        truth: Whether to mark the reference solutions' rewards, where they are known.
    """
    for agent in agents:
        _check_has_learnt(agent)
    is_known = all(agent.config.env for agent in agents)
    return learning_figure(list(agents), Lineup(agents, truth) if is_known else None)


def learning_figure(agents: list["Agent"], lineup: Lineup | None) -> Figure:
    histories = [agent.history for agent in agents]
    names = [name for name in _CURVES if name == "reward" or any(_curve(history, name).size for history in histories)]
    title = title_of(lineup.env_id, lineup.problem, "training") if lineup else ["Training"]
    notes = [
        "A round's reward is that of the few agents that played it, as they explored.",
        *(lineup.notes if lineup else ()),
    ]
    figure, (part,) = new_sheet(title, 1.2 * PANEL_WIDTH * len(names), [PANEL_HEIGHT + 0.6], notes)
    row = part.subplots(1, len(names), squeeze=False)[0]
    labels = distinct([agents_label(agent) for agent in agents])
    for axes, name in zip(row, names, strict=True):
        for history, label, colour in zip(histories, labels, itertools.cycle(COLOURS)):
            curve = _curve(history, name)
            axes.plot(*curve, color=colour, linewidth=1, marker="." if len(history) < 20 else None, label=label)
            if (validated := _curve(history, f"validation_{name}")).size:
                axes.plot(*validated, "o", color=colour, markersize=4, markerfacecolor="white", label="Validation")
        for member in lineup.members if lineup else ():
            known = member.solution and ({"reward": member.solution.reward} | member.solution.statistics).get(name)
            if known is not None:
                axes.axhline(known, linewidth=1, label=member.label, **member.style)
        axes.autoscale_view()  # with room round those lines too
        axes.set(xlabel="transitions", ylabel=_CURVES[name], xlim=(0, None))
        axes.xaxis.set(major_locator=MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]), major_formatter=EngFormatter(sep=""))
        if name == "residual":
            _log_scale(axes)
    add_legend(part, row[0])
    return figure


def plot_parameters(agent: "Agent") -> Figure:
    """The six parameters of the portfolio's closed form as they were learnt, against the true ones.

    Args:
        agent: A `QLearning` agent with `model="closed-form"`, on `MeanVariancePortfolio-v0`.
    """
    from mf_agents.q_learning.models.portfolio import START_PSI, START_THETA

    _check_has_learnt(agent)
    lineup, history = Lineup([agent], truth=False), [row for row in agent.history if NAMES[0] in row]
    if not has_parameters(agent, lineup):
        raise ValueError("Only the portfolio's closed form has true parameters. Draw this agent with plot_learning.")
    exact = PortfolioSolution(agent.config.parameters)
    rounds = np.array([0, *(row["round"] for row in history)])
    paths = np.array([START_THETA + START_PSI, *([row[name] for name in NAMES] for row in history)])
    title = title_of(lineup.env_id, lineup.problem, "the closed form's parameters")
    notes = ["Dotted lines are the true values, in continuous time."]
    figure, (part,) = new_sheet(title, 3.5 * PANEL_WIDTH, [PANEL_HEIGHT + 0.6], notes)
    theta, psi, rmse = part.subplots(1, 3)
    for index, (name, true) in enumerate(zip(NAMES, [*exact.theta, *exact.psi], strict=True)):
        axes = theta if index < 2 else psi
        axes.plot(rounds, paths[:, index], color=COLOURS[index], linewidth=1.3, label=f"$\\{name}$")
        axes.axhline(true, color=COLOURS[index], linestyle=":")
    rmse.plot(rounds, [exact.value_rmse(row[:2]) for row in paths], color=COLOUR)
    _log_scale(rmse)
    for axes, label in (
        (theta, "the value's parameters"),
        (psi, "q's parameters"),
        (rmse, "the value's held-out RMSE"),
    ):
        axes.set(xlabel="round", ylabel=label)
        axes.locator_params(axis="x", integer=True, nbins=4)
    part.legend(loc="outside lower center", ncols=len(NAMES), frameon=False)
    return figure


def has_parameters(agent: "Agent", lineup: Lineup) -> bool:
    return agent.config.model == "closed-form" and type(lineup.problem) is MeanVariancePortfolio


def _check_has_learnt(agent: Any) -> None:
    if not is_agent(agent):
        raise ValueError(f"Only an agent has a course of training to draw, not a {type(agent).__name__}.")
    if not agent.history:
        raise ValueError("This agent has not learnt yet. Call learn() first.")


def _curve(history: list[dict[str, float]], name: str) -> Array:
    """`[2, rounds]`: transitions and values, without the rounds that were undone before they had one."""
    return np.reshape(
        [(row["transitions"], row[name]) for row in history if np.isfinite(row.get(name, np.nan))], (-1, 2)
    ).T


def _log_scale(axes: Any) -> None:
    """With plain numbers, and with labels between the powers of ten where it spans few of them."""
    axes.set_yscale("log")
    axes.yaxis.set(major_formatter="{x:g}", minor_formatter=_Between(minor_thresholds=(1, 0.4)))


class _Between(LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"
