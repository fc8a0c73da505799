"""Remake the manual's pictures: `python docs/make_pictures.py [GAME_RUN PLANNER_RUN]`, with runs of the crowd."""

import contextlib
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure
from PIL import Image

import mf_envs
from mf_agents import load, pictures
from mf_agents.pictures.lineup import COLOURS, SOLUTION_STYLES
from mf_envs.registry import BUILT_IN, make_problem
from mf_envs.rendering.axes import StateAxes
from mf_envs.rendering.frames import draw_agents
from mf_envs.rendering.scales import Scale
from mf_envs.sampling.sources import record_paths

DOCS = Path(__file__).resolve().parent
PICTURES = DOCS / "pictures"


def compress(path: Path) -> None:
    """A palette makes a picture a third of the size, and looks the same."""
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, 8, dither=Image.Dither.NONE).save(path)


def draw_solutions(env_id: str) -> None:
    for name, plot in (("density", pictures.plot_density), ("policy", pictures.plot_policy)):
        plot(mf_envs.solve(env_id)).savefig(path := PICTURES / f"{env_id}-{name}.png", dpi=110)
        compress(path)


def follow_tutorial() -> None:
    """Its pictures are those that its own code makes."""
    code = "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL))
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        Path("beach.py").write_text(code)
        runpy.run_path("beach.py", run_name="__main__")
        for path in Path().glob("*.png"):
            compress(Path(shutil.copy(path, PICTURES)))


def animate_crowd(runs: list[str]) -> None:
    problem, figure = make_problem("CrowdAversion-v0"), Figure(figsize=(7.6, 3.8))
    flows = [record_paths(problem, load(run), 1, 500, np.random.default_rng(0)).states[:, 0] for run in runs]
    scales = [Scale(name, column, -9, 9) for column, name in enumerate(problem.state_names(), 1)]
    sides, writer = (("game", COLOURS[0]), ("planner", SOLUTION_STYLES["mfc"][0])), PillowWriter(fps=12)
    with writer.saving(figure, PICTURES / "crowd.gif", dpi=80):
        for step in [0, 1, *range(2, problem.steps + 1, 2), *[problem.steps] * 8]:
            figure.clear()
            figure.subplots_adjust(left=0.08, right=0.99, bottom=0.13, top=0.92)
            for place, states, (name, colour) in zip((121, 122), flows, sides, strict=True):
                panel = StateAxes(figure, place, problem, *scales)
                draw_agents(panel, problem, states[: step + 1, :12], states[step], colour)
                panel.axes.set_title(f"Learnt {name}, t = {step * problem.dt:.1f}")
            writer.grab_frame()


if __name__ == "__main__":
    for built_in in BUILT_IN:
        draw_solutions(built_in)
    follow_tutorial()
    if sys.argv[1:]:
        animate_crowd(sys.argv[1:3])
