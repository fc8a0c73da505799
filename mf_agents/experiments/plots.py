"""The figures of one run, with the truth laid over them where there is one."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import mf_envs
from mf_agents.agents.base import Agent
from mf_agents.agents.presets import CROWD, PORTFOLIO
from mf_agents.q_learning.models.portfolio import START_PSI, START_THETA
from mf_agents.runs.folder import FIGURES, going_on_without, replacing
from mf_envs.problems.layout import action_names, state_names
from mf_envs.registry import make_problem
from mf_envs.rendering import COLOUR, draw_population
from mf_envs.sources import record_paths
from mf_envs.truth.quadratic.portfolio import NAMES, PortfolioTruth

PARAMETERS, DIAGNOSTICS, REWARD_PARTS, PATHS = FIGURES
TRUTH_COLOUR = "#c2571a"


def plot_curves(agent: Agent, folder: Path, truth: mf_envs.Solution | None = None) -> list[Path]:
    """The figures that need only the learning curve."""
    figures = {DIAGNOSTICS: _diagnostics(agent, truth)}
    if agent.config.model == "closed-form" and agent.config.env == PORTFOLIO:
        figures[PARAMETERS] = _parameters(agent)
    return _save(figures, folder)


def plot_run(agent: Agent, folder: Path, score: mf_envs.Score | None = None) -> list[Path]:
    config = agent.config
    if config.env is None:
        return plot_curves(agent, folder)
    score = score or agent.evaluate(episodes=8192)
    try:
        truth = mf_envs.solve(config.env, config.objective, **config.parameters)
    except mf_envs.NoSolutionError:
        truth = None
    figures = {REWARD_PARTS: _reward_parts(score, truth), PATHS: _paths(agent, truth)}
    return plot_curves(agent, folder, truth) + _save(figures, folder)


def _save(figures: dict[str, Figure], folder: Path) -> list[Path]:
    saved = []
    for name, figure in figures.items():
        with going_on_without(folder / name):
            with replacing(folder / name) as file:
                figure.savefig(file, format="png", dpi=110)
            saved.append(folder / name)
    return saved


def _panels(count: int, width: float = 4.6) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * count, 3.7), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def _column(history: list[dict[str, float]], name: str) -> Any:
    return np.array([(row["transitions"], row[name]) for row in history if name in row]).reshape(-1, 2).T


def _diagnostics(agent: Agent, truth: mf_envs.Solution | None) -> Figure:
    history = agent.history
    has_residual = any("residual" in row for row in history)
    distances = {name: _column(history, name) for name in ("final_distance", "validation_final_distance")}
    has_distance = bool(distances["final_distance"].size)
    figure, axes = _panels(1 + has_distance + has_residual)
    transitions, rewards = _column(history, "reward")
    axes[0].plot(transitions, rewards, color=COLOUR, linewidth=1, label="while training")
    if (validated := _column(history, "validation_reward")).size:
        axes[0].plot(*validated, "k.-", linewidth=1, markersize=3, label="validation")
    if truth:
        axes[0].axhline(truth.reward, color=TRUTH_COLOUR, linestyle="--", label=f"true {truth.objective.upper()}")
    axes[0].set(xlabel="transitions", title="Reward, with entropy")
    axes[0].legend()
    if has_distance:
        axes[1].plot(*distances["final_distance"], color=COLOUR, linewidth=1)
        axes[1].plot(*distances["validation_final_distance"], "k.-", linewidth=1, markersize=3)
        if truth and "final_distance" in truth.statistics:
            axes[1].axhline(truth.statistics["final_distance"], color=TRUTH_COLOUR, linestyle="--")
        axes[1].set(xlabel="transitions", title="Final distance from the target", ylim=(0, None))
    if has_residual:
        axes[-1].semilogy(*_column(history, "residual"), color=COLOUR, linewidth=1)
        axes[-1].set(xlabel="transitions", title="Martingale residual")
    return figure


def _parameters(agent: Agent) -> Figure:
    truth, history = PortfolioTruth(agent.config.parameters), agent.history
    rounds = np.array([0, *(row["round"] for row in history)])
    paths = np.array([START_THETA + START_PSI, *([row[name] for name in NAMES] for row in history)])
    figure, (theta, psi, rmse) = _panels(3, 4.2)
    for index, (name, true) in enumerate(zip(NAMES, [*truth.theta, *truth.psi], strict=True)):
        axes = theta if index < 2 else psi
        (line,) = axes.plot(rounds, paths[:, index], linewidth=1.3, label=f"$\\{name}$")
        axes.axhline(true, color=line.get_color(), linestyle=":")
    for axes, title in ((theta, "Value's parameters"), (psi, "q's parameters")):
        axes.set(xlabel="round", title=f"{title} (dotted: true)")
        axes.legend(ncols=2)
    rmse.semilogy(rounds, [truth.value_rmse(row[:2]) for row in paths], color=COLOUR)
    rmse.set(xlabel="round", title="Held-out RMSE of the value")
    for axes in figure.axes:
        axes.locator_params(axis="x", integer=True, nbins=5)
    return figure


def _reward_parts(score: mf_envs.Score, truth: mf_envs.Solution | None) -> Figure:
    figure, (axes,) = _panels(1, 6.5)
    names = [*(truth.parts if truth else score.parts), "total"]
    bars = [("learnt", COLOUR, score.parts | {"total": score.reward})]
    if truth:
        bars.append((f"true {truth.objective.upper()}", TRUTH_COLOUR, truth.parts | {"total": truth.reward}))
    for index, (label, colour, values) in enumerate(bars):
        places = np.arange(len(names)) + 0.4 * (index - (len(bars) - 1) / 2)
        drawn = axes.bar(places, [values.get(name, 0) for name in names], 0.38, color=colour, label=label)
        axes.bar_label(drawn, fmt="%.3g", fontsize=8)
    axes.set_xticks(range(len(names)), names, parse_math=False)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(title="Parts of the reward, discounted", ymargin=0.12)
    axes.legend()
    return figure


def _paths(agent: Agent, truth: mf_envs.Solution | None) -> Figure:
    problem = make_problem(str(agent.config.env), **agent.config.parameters)
    paths = record_paths(problem, agent, 1, 2000, np.random.default_rng(0))
    states, shown = paths.states[:, 0], min(problem.state_dim, 2)
    figure, axes = _panels(2 + shown, 4.2)
    draw_population(axes[0], problem, states[:, :40], states[-1, :40])
    axes[0].set(title="Sample paths")
    if agent.config.env == CROWD:  # as in the paper's figure
        axes[0].plot(*states.mean(axis=1).T, "k", linewidth=2)
        axes[0].set(title="Sample paths, and their mean")
    times, label = np.arange(problem.steps + 1) * problem.dt, f"true {agent.config.objective.upper()}"
    for axis, name in enumerate(state_names(problem)[:shown]):
        panel = axes[1 + axis]
        _band(panel, times, states[..., axis].mean(axis=1), states[..., axis].std(axis=1), "learnt", COLOUR)
        if truth:
            _band(panel, times, truth.flow.mean_states[:, axis], truth.flow.state_stds[:, axis], label, TRUTH_COLOUR)
        panel.set(xlabel="time", title="Mean path, and one standard deviation")
        panel.set_ylabel(name, parse_math=False)
    axes[1].legend()
    axes[-1].plot(times[:-1], paths.mean_actions[:-1, 0, 0], color=COLOUR)
    if truth:
        axes[-1].plot(times[:-1], truth.flow.mean_actions[:, 0], "--", color=TRUTH_COLOUR)
    axes[-1].set(xlabel="time", title="Mean action")
    axes[-1].set_ylabel(action_names(problem)[0], parse_math=False)
    return figure


def _band(axes: Axes, times: Any, means: Any, stds: Any, label: str, colour: str) -> None:
    style = "--" if colour == TRUTH_COLOUR else "-"
    axes.plot(times, means, style, color=colour, label=label)
    for side in (-1, 1):
        axes.plot(times, means + side * stds, style, color=colour, linewidth=0.7)
