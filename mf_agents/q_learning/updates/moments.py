"""A check of Newton's root against fixed test functions, and a fit to those where it fails.

Newton's test functions follow the parameters, so its steps can end at a false root, or slide along a flat
direction. The true parameters meet any test function.
"""

import itertools
import math
from collections.abc import Callable

import torch
from scipy.optimize import least_squares
from torch import Tensor

from mf_agents.q_learning.data import Model
from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.models.base import side_by_side
from mf_agents.q_learning.updates.base import assign, dtype_of, flatten
from mf_envs.interface import Array

_FAILS = 10.0  # a misfit for each test function. The exact parameters have about 1, and a coarse mesh adds a few
_CLEARLY_BETTER = 4.0
_MOST_FOR_QUADRATICS = 8
_ROWS_AT_ONCE = 4096


class MomentCheck:
    def __init__(self, model: Model, sample: Batch, weigh: Callable[[Model, Batch], Tensor]) -> None:
        self._model, self._weigh = model, weigh
        self._sample = next(sample.chunks(sample.reward_rates.numel(), dtype_of(model)))
        points = self._sample.points.map(lambda tensor: tensor[:-1])
        gaps = points.states - points.mean_states
        data = side_by_side(points.times[..., None], gaps, points.actions, points.mean_actions).flatten(0, 2).T
        rows = [(row - row.mean()) / row.std().clamp(min=1e-30) for row in data.contiguous().double()]
        pairs = itertools.combinations_with_replacement(rows if len(rows) <= _MOST_FOR_QUADRATICS else (), 2)
        self._tests = torch.stack([torch.ones_like(rows[0]), *rows, *(first * second for first, second in pairs)])

    @torch.no_grad()
    def mend(self, guess: Tensor) -> None:
        """If the parameters fail, fit others from `guess`, and take those if they are clearly better."""
        before, misfit = flatten(self._model), self._misfit()
        if misfit > _FAILS:
            self._fit(guess)
            if not self._misfit() < misfit / _CLEARLY_BETTER:
                assign(self._model, before)

    def _increments(self) -> Tensor:
        return self._sample.terms(self._model).increments.ravel().double()

    def _weighing(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each transition's weight, a matrix that whitens the tests' sums against G, and those sums, whitened."""
        weights = self._weigh(self._model, self._sample).ravel().double()
        weighted = weights * self._increments()
        pieces = zip(self._tests.split(_ROWS_AT_ONCE, dim=1), weighted.split(_ROWS_AT_ONCE), strict=True)
        covariance = torch.stack([(tests * part.square()) @ tests.T for tests, part in pieces]).sum(dim=0)
        sizes, directions = torch.linalg.eigh(covariance.nan_to_num(0, 0, 0))
        kept = sizes > 1e-10 * sizes[-1]
        whiten = (directions[:, kept] / sizes[kept].sqrt()).T
        return weights, whiten, whiten @ (self._tests @ weighted)

    def _misfit(self) -> float:
        """A chi-squared statistic, over its degrees of freedom."""
        return self._weighing()[2].square().mean().nan_to_num(math.inf).item()

    def _fit(self, guess: Tensor) -> None:
        """Hansen's generalised method of moments. Its steps lower the misfit, so they cannot wander."""

        def sums(flat: Array, weights: Tensor, whiten: Tensor) -> Array:
            assign(self._model, torch.as_tensor(flat))
            return (whiten @ (self._tests @ (weights * self._increments()))).nan_to_num(1e100, 1e100, -1e100).numpy()

        assign(self._model, guess)
        for _pass in range(2):  # the weights follow the fit
            weights, whiten, _ = self._weighing()
            if len(whiten):
                start = flatten(self._model).numpy()
                found = least_squares(sums, start, args=(weights, whiten), ftol=1e-2, max_nfev=15)
                assign(self._model, torch.as_tensor(found.x))
