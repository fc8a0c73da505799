"""Where the policy starts, when wide or lopsided limits say little of the actions' size.

What networks learn among actions that are far too large takes long to unlearn, so a plain Gaussian is narrowed first.
"""

from collections.abc import Callable

import numpy as np
import torch

from mf_agents.common.learner import EnvSpaces
from mf_agents.q_learning.data import Episodes
from mf_agents.q_learning.models.neural.normalisation import RunningNormalisation
from mf_envs.interface import Array

_NARROWING = 4.0
_FAR_BETTER = 3.0  # in spreads of the returns


def narrow(start: RunningNormalisation, task: EnvSpaces, play: Callable[[], Episodes | None]) -> None:
    """`start` has the first policy's mean and standard deviation. A narrower one takes its place while far better."""
    record, centre, scale = task.record, start.centre, start.scale
    if scale.norm() <= 1 and (centre.abs() <= _NARROWING * scale).all():
        return
    held = play()
    while True:
        to_beat, guess = -np.inf, np.zeros(task.action_dim)
        if held:
            to_beat, guess = held.returns(record).mean(), _best_action(held, task, centre.numpy(), scale.numpy())
        for mean in (torch.as_tensor(task.clip(guess), dtype=scale.dtype), centre):
            start.centre, start.scale = mean, scale / _NARROWING
            returns = tried.returns(record) if (tried := play()) else np.array(np.nan)
            if returns.mean() - _FAR_BETTER * (returns.std() + record.temperature * record.horizon) > to_beat:
                centre, scale, held = start.centre, start.scale, tried
                break
        else:
            start.centre, start.scale = centre, scale
            return


def _best_action(episodes: Episodes, task: EnvSpaces, centre: Array, scale: Array) -> Array:
    """The peak of a parabola in each coordinate of the action, fitted to the agents' returns."""
    scores = (episodes.actions[:-1].reshape(task.record.steps, -1, task.action_dim) - centre) / scale
    columns = np.hstack([scores.mean(axis=0), -np.square(scores).mean(axis=0) / 2])
    fit = np.linalg.lstsq(columns - columns.mean(axis=0), episodes.returns(task.record).ravel(), rcond=None)[0]
    slopes, curvatures = np.split(fit, 2)
    return centre + scale * np.divide(slopes, curvatures, out=np.zeros_like(slopes), where=curvatures > 0)
