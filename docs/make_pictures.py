"""Remake the manual's pictures: `python docs/make_pictures.py [GAME_RUN PLANNER_RUN]`, with runs of the crowd."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

import mf_envs
from mf_agents import load
from mf_agents.experiments.plots import TRUTH_COLOUR
from mf_envs.registry import BUILT_IN, make_problem
from mf_envs.rendering import COLOUR, draw_population
from mf_envs.sources import record_paths

PICTURES = Path(__file__).parent / "pictures"
SIDES = (("mfg", "Game", COLOUR), ("mfc", "Planner", TRUTH_COLOUR))


def draw_solutions(env_id: str) -> None:
    problem, figure = make_problem(env_id), Figure(figsize=(7.6, 3), layout="constrained")
    panels, views = figure.subplots(1, 2), []
    for axes, (objective, title, colour) in zip(panels, SIDES, strict=True):
        states = record_paths(problem, mf_envs.solve(env_id, objective).policy, 1, 60, np.random.default_rng(0)).states
        draw_population(axes, problem, states[:, 0], states[-1, 0], 9 if "Crowd" in env_id else None, colour)
        axes.set_title(title)
        views.append([axes.get_xlim(), axes.get_ylim()])
    across, up = np.stack([np.min(views, axis=(0, 2)), np.max(views, axis=(0, 2))], axis=1)
    for axes in panels:
        axes.set(xlim=across, ylim=up)
    figure.savefig(PICTURES / f"{env_id}.png", dpi=80)


def animate_crowd(runs: list[str]) -> None:
    problem, figure = make_problem("CrowdAversion-v0"), Figure(figsize=(7.6, 3.8))
    flows = [record_paths(problem, load(run), 1, 500, np.random.default_rng(0)).states[:, 0] for run in runs]
    panels, writer = figure.subplots(1, 2), PillowWriter(fps=12)
    figure.subplots_adjust(left=0.08, right=0.99, bottom=0.13, top=0.92)
    with writer.saving(figure, PICTURES / "crowd.gif", dpi=80):
        for step in [0, 1, *range(2, problem.steps + 1, 2), *[problem.steps] * 8]:
            for axes, states, (_, title, colour) in zip(panels, flows, SIDES, strict=True):
                axes.clear()
                draw_population(axes, problem, states[: step + 1, :12], states[step], 9, colour)
                axes.set_title(f"{title}, learnt: t = {step * problem.dt:.1f}")
            writer.grab_frame()


if __name__ == "__main__":
    PICTURES.mkdir(exist_ok=True)
    for name in BUILT_IN:
        draw_solutions(name)
    if sys.argv[1:]:
        animate_crowd(sys.argv[1:3])
