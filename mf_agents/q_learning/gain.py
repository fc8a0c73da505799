"""How much the policy could still gain, by two estimates that fail in different ways.

- A policy that is a Kullback-Leibler divergence D from the best one loses `temperature * D` for each unit of time. The
  last stage's policy stands in for the best one, with an allowance where noise kept the stage's steps short. This
  misses a learner that is stuck.
- At the solution an action's advantage is unrelated to the action. A covariance c with a standardised slope of the log
  density, in temperatures, means that a move along that slope gains `temperature c^2 / 2` for each unit of time. This
  is noisy, and sees only a few directions.
"""

import math

import torch
from torch import Tensor

from mf_agents.common.learner import State
from mf_envs.definition.record import PublicRecord

_STRETCHES = 20  # of time. Within one, a covariance is pooled, to cut its noise
_FEWEST_ROUNDS = 4
_SMALLEST_RATIO = 0.25
_SIGNIFICANT = 3.0  # standard errors
_MOST_NOISE = 2.0  # that standard error, in tolerances. With more, a learner could be stuck and not know
_LARGEST_CHANGE = 4.0  # of a log density. A draw from the policy's far edge must not decide
_SLOWEST = 0.75  # the ratio of one stage's change to the last one's
# In stages before the cap. A policy that rests on the population's learnt effect can settle before that is right.
_EARLIEST_STOP = {False: 7, True: 4}


class GainLeft:
    def __init__(self, record: PublicRecord, action_dim: int) -> None:
        self._record, self._action_dim = record, action_dim
        # The first steps stand alone, since a crowd that starts at one point is decided there.
        shares = (torch.arange(record.steps, dtype=torch.float64) / record.steps).sqrt()
        self._stretch = (shares * _STRETCHES).long().unique(return_inverse=True)[1]
        self._discounts = record.discount ** torch.arange(record.steps, dtype=torch.float64)
        self._latest: float | None = None
        self.begin_stage(True)

    def begin_stage(self, begins_budget: bool) -> None:
        self.steps, self._rounds, self._sums = 0.0, 0, torch.zeros(2, 1, 1, dtype=torch.float64)
        self._latest = None if begins_budget else self._latest

    def add(self, advantages: Tensor, scores: Tensor, states: Tensor) -> None:
        """`advantages` `[K, N]` are in units of reward. `scores` is `[K, N, 2 d_a]`, and `states` `[K, N, d]`."""
        record = self._record
        advantages = (advantages - advantages.mean(dim=1, keepdim=True)) / (record.temperature * record.dt)
        scores, states = _standard(scores), _standard(states)
        weighted = advantages[..., None] * scores
        with_states = weighted[..., : scores.shape[2] // 2].transpose(1, 2) @ states / states.shape[1]
        found = torch.cat([weighted.mean(dim=1), with_states.flatten(1)], dim=1).double()
        pooled = self._pooled(found) / self._pooled(torch.ones_like(found))
        if pooled.isfinite().all():  # otherwise the round will be undone, and must not blind the estimate for good
            self._rounds, self._sums = self._rounds + 1, self._sums + torch.stack([pooled, pooled.square()])

    def estimate(self) -> float | None:
        """That of the last stage to end, or before that the gradient's alone. None after too few rounds."""
        return self._from_gradient()[0] if self._latest is None and self._rounds >= _FEWEST_ROUNDS else self._latest

    def stderr(self) -> float:
        """That of the gradient's estimate, in this stage."""
        return self._from_gradient()[1] if self._rounds >= _FEWEST_ROUNDS else 0.0

    def end_stage(self, q_values: list[Tensor], stages_left: int, rests_on_population: bool = False) -> float:
        """Renew the estimate, from q under the last stages' mean policies.

        Return a bound to stop on, which sums the changes to come as a geometric series.
        """
        if self._rounds < _FEWEST_ROUNDS:
            return math.inf
        record, largest = self._record, _LARGEST_CHANGE * math.sqrt(self._action_dim)
        changes = torch.stack(q_values).diff(dim=0).flatten(2) / record.temperature
        # Centred first, or a change beyond the limit at every draw would pass for none.
        changes = largest * torch.tanh((changes - changes.median(dim=2, keepdim=True)[0]) / largest)
        changes = changes - changes.mean(dim=2, keepdim=True)  # the divergence is half of their variance

        def product(one: int, other: int) -> float:
            return float((changes[one] * changes[other]).mean(dim=1).double() @ self._discounts)

        divergence = product(-1, -1) * record.temperature * record.dt / 2
        # Steps that add up to s leave exp(-s) of the way. Beyond a nat, that says nothing more.
        beyond = divergence / math.expm1(min(self.steps, 1)) ** 2 if self.steps else 0.0
        beyond = min(beyond, record.temperature * record.horizon * self._action_dim)
        from_gradient, stderr = self._from_gradient()
        self._latest = max(divergence, beyond, from_gradient)
        # The last stage lowers the rate, which removes a bias that hard problems keep and that no estimate sees.
        if stages_left == 1 or stages_left > _EARLIEST_STOP[rests_on_population]:
            return math.inf
        ratio = min(product(0, -1) / (product(0, 0) + 1e-30), _SLOWEST)
        return max(self._latest, divergence * (ratio / (1 - ratio)) ** 2, stderr / _MOST_NOISE)

    def _from_gradient(self) -> tuple[float, float]:
        """With its standard error. Products of different rounds' covariances estimate their square without a bias."""
        means, squares = self._sums / self._rounds
        noises = (squares - means.square()) / (self._rounds - 1)
        worths = self._pooled(self._discounts[:, None]) * (self._record.temperature * self._record.dt / 2)
        worths = worths * self._bends(means, noises)
        gain, stderr = float((worths * (means.square() - noises)).sum()), 2**0.5 * float((worths * noises).norm())
        return gain if gain > _SIGNIFICANT * stderr else 0.0, stderr

    def _bends(self, means: Tensor, noises: Tensor) -> Tensor:
        """Factors that make the gain exact for a Gaussian whose variance is some ratio times the best one."""
        widths = slice(self._action_dim, 2 * self._action_dim)
        clear = means[:, widths] * (1 - 4 * noises[:, widths] / (means[:, widths].square() + 1e-30)).clamp(min=0)
        ratios = (1 - 2**0.5 * clear).clamp(min=_SMALLEST_RATIO)
        of_widths = torch.where((ratios - 1).abs() < 1e-3, 1, 2 * (ratios - 1 - ratios.log()) / (ratios - 1) ** 2)
        of_slopes = (1 / ratios).repeat_interleave(means.shape[1] // self._action_dim - 2, dim=1)
        return torch.cat([1 / ratios, of_widths, of_slopes], dim=1)

    def _pooled(self, values: Tensor) -> Tensor:
        return values.new_zeros(int(self._stretch[-1]) + 1, values.shape[1]).index_add_(0, self._stretch, values)

    def state_dict(self) -> State:
        return {"rounds": self._rounds, "sums": self._sums, "latest": self._latest, "steps": self.steps}

    def load_state_dict(self, state: State) -> None:
        self._rounds, self._sums, self._latest = state["rounds"], torch.as_tensor(state["sums"]), state["latest"]
        self.steps = state["steps"]


def _standard(values: Tensor) -> Tensor:
    """Scaled without centring, skewed scores would have a mean, which turns an error of J into a false gradient."""
    values = values - values.mean(dim=1, keepdim=True)
    return values / (values.square().mean(dim=1, keepdim=True).sqrt() + 1e-20)
