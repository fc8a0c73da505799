"""What the reward is made of."""

import numpy as np
from matplotlib.figure import Figure

from mf_agents.pictures.lineup import Drawable, Lineup, Member
from mf_agents.pictures.sampling import COHORT_SIZE, COHORTS
from mf_agents.pictures.sheet import add_legend, new_sheet, title_of
from mf_envs.black_box import BlackBox
from mf_envs.rendering.axes import plain
from mf_envs.sampling.rollouts import Rollouts
from mf_envs.scoring.sample import mean_and_error

_BAR = 0.17  # inches


def plot_reward_parts(*subjects: Drawable, truth: bool = True) -> Figure:
    """The reward's named parts and their total, discounted, when everyone plays each policy.

    Args:
        subjects: Agents, solutions or `Subject`s, all of one problem.
        truth: Whether to add the reference solutions, where they are known.
    """
    return reward_parts_figure(Lineup(subjects, truth))


def reward_parts_figure(lineup: Lineup) -> Figure:
    members = lineup.members
    # Where a score would spread its draws evenly, so does this, for a far smaller error.
    balanced = any(member.solution for member in members) and lineup.solver.method == "grid"
    figures = [_figures(member, balanced) for member in members]
    names = list(dict.fromkeys(name for parts, _ in figures for name, (value, _) in parts.items() if value))
    notes = ["All but the solutions' are means of a sample. Error bars are one standard error."] * any(
        member.solution is None for member in members
    )
    title = title_of(lineup.env_id, lineup.problem, "the reward's parts")
    height = 1.2 + _BAR * (len(names) + 1) * (len(members) + 0.8)
    figure, (part,) = new_sheet(title, 7, [height], notes + lineup.notes)
    axes, thickness = part.subplots(), 1 / (len(members) + 0.8)
    for index, (member, (parts, total)) in enumerate(zip(members, figures, strict=True)):
        # A policy with no density has no entropy.
        values, errors = np.array([*(parts.get(name, (0, 0)) for name in names), total]).T
        places = np.arange(len(values)) + thickness * (index - (len(members) - 1) / 2)
        shown = errors if errors.any() else None
        bars = axes.barh(places, values, 0.92 * thickness, xerr=shown, color=member.colour, label=plain(member.label))
        axes.bar_label(bars, [_short(value) for value in values], padding=3, fontsize=8)
    axes.set_yticks(range(len(names) + 1), [*(plain(name, 20) for name in names), "total"])
    axes.axvline(0, color="black", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.set(xlabel="discounted reward", xmargin=0.14, ylim=(len(names) + 0.5, -0.5))
    add_legend(part, axes)
    return figure


def _figures(member: Member, balanced: bool) -> tuple[dict[str, tuple[float, float]], tuple[float, float]]:
    """Each part, and the total, with their standard errors. A solution's are its own."""
    if solution := member.solution:
        return {name: (value, 0) for name, value in solution.parts.items()}, (solution.reward, 0)
    size = member.problem.count if isinstance(member.problem, BlackBox) else COHORT_SIZE
    played = Rollouts(member.problem, member.policy, size, size, balanced=balanced)
    for seed in range(int(np.clip(COHORTS * COHORT_SIZE // size, COHORTS, 256))):
        played.play(1, seed)
    return {name: mean_and_error(groups) for name, groups in played.parts.items()}, mean_and_error(played.rewards)


def _short(value: float) -> str:
    text = f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 9) + 0:.3g}"
    return text.replace("-", "\N{MINUS SIGN}")
