"""A policy that is the best response to itself, on one mesh: damped steps, sped up by Anderson's method."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mf_envs.interface import Array
from mf_envs.solvers.grid.chain import Chain
from mf_envs.solvers.grid.passes import BackwardPass, ForwardPass, backward_pass, forward_pass, normalised, shortfalls

_MEMORY, _REMEMBERED_NUMBERS = 10, 100_000_000
_PATIENCE = 20  # passes without progress
_WILD = 30  # a reward scale that grows by this factor comes from a few agents in places of extreme reward


class Point(NamedTuple):
    """`gap` is the game's exploitability, or what the planner could still gain to first order.

    `residual` is the same with every step counting alike, so that discounting hides no late step from the iteration.
    """

    played: ForwardPass
    response: BackwardPass
    gap: float
    residual: float


class FisherMetric:
    """It maps a change of a policy's log densities to a vector, whose length is the change's root mean square."""

    def __init__(self, laws: Array) -> None:
        sizes = np.abs(laws)
        self._used = np.flatnonzero(sizes > 1e-6 * sizes.mean())
        self._weights, self._nodes = sizes.ravel()[self._used] / len(laws), self._used // laws.shape[2]
        self._masses, self._roots = np.bincount(self._nodes, self._weights) + 1e-300, np.sqrt(self._weights)

    def __call__(self, change: Array) -> Array:
        values = change.ravel()[self._used]
        return (values - (np.bincount(self._nodes, self._weights * values) / self._masses)[self._nodes]) * self._roots


class _Anderson:
    """The mixture of recent policies whose responses come nearest to them, in the policy's own Fisher metric."""

    def __init__(self, chain: Chain) -> None:
        size = min(_MEMORY, max(_REMEMBERED_NUMBERS // (2 * chain.mesh.cells * chain.problem.steps), 3))
        self._changes: deque[tuple[Array, Array]] = deque(maxlen=size)

    def __len__(self) -> int:
        return len(self._changes)

    def forget(self) -> None:
        self._changes.clear()

    def note(self, before: Point, after: Point) -> None:
        moved = (after.played.policy - before.played.policy).astype(np.float32)
        self._changes.append((moved, (after.response.policy - before.response.policy).astype(np.float32) - moved))

    def step(self, point: Point, damping: float) -> Array:
        residual = point.response.policy - point.played.policy
        step = damping * residual
        if self._changes:
            measured = FisherMetric(point.played.laws)
            columns = np.stack([measured(change) for _, change in self._changes])
            gram = columns @ columns.T
            gram += np.diag(1e-7 * gram.diagonal() + 1e-300)
            shares = np.linalg.solve(gram, columns @ measured(residual))
            for share, (moved, changed) in zip(shares, self._changes, strict=True):
                step -= np.float32(share) * (moved + np.float32(damping) * changed)
        return step


class Iteration:
    """It steps towards the best response for as long as that works. Where the interaction is strong, a best response
    flees the whole population and says little of small steps, so it turns to mirror ascent, which improves each
    step's policy alone. That choice, and the damping, carry over from one mesh to the next.
    """

    def __init__(self, planner: bool, on_pass: Callable[[float], None]) -> None:
        self._planner, self._on_pass, self.damping = planner, on_pass, 1.0
        self._mirror, self._reward_scale = False, math.inf

    def _visit(self, chain: Chain, logits: Array) -> Point:
        played = forward_pass(chain, normalised(logits, chain.mesh.actions.volumes)[0])
        response = backward_pass(
            chain, played.stages, played if self._planner else None, played.policy if self._mirror else None
        )
        gaps, weights = shortfalls(chain, played, response), chain.discounts[:-1]
        gap, residual = float(weights @ gaps), float(weights.mean() * gaps.sum())
        self._on_pass(gap)
        return Point(played, response, *((gap, residual) if math.isfinite(gap + played.reward) else [math.inf] * 2))

    def follow(self, chain: Chain, logits: Array, passes: int) -> Array:
        """Damped best responses alone. Acceleration finds any fixed point, but these leave an unstable one."""
        point, damping = self._visit(chain, logits), min(self.damping, 0.5)
        for _ in range(passes):
            step, measured = point.response.policy - point.played.policy, FisherMetric(point.played.laws)
            trial = self._visit(chain, point.played.policy + damping * step)
            before, after = measured(step), measured(trial.response.policy - trial.played.policy)
            if not (trial.residual < math.inf and before @ after > -0.5 * before @ before):  # it overshot
                damping /= 2
                continue
            is_near = trial.residual < min(point.residual, 1e-6 * trial.played.reward_scale)
            point = trial
            if is_near:
                break
        return point.played.policy

    def run(self, chain: Chain, logits: Array, tolerance: float, passes: int) -> Point:
        """It stops at a residual of `tolerance` times the reward scale."""
        point = self._visit(chain, logits)
        if not point.played.reward_scale < _WILD * self._reward_scale:  # the last mesh's policy strays on this one
            point = self._visit(chain, backward_pass(chain, point.played.stages).policy)
        history, trust, best = _Anderson(chain), 1.0, point
        residuals, rewards = [], []
        for _ in range(passes):
            if best.residual <= tolerance * best.played.reward_scale or math.isinf(point.residual):
                break
            residuals.append(best.residual)
            rewards.append(best.played.reward if self._planner else 0)
            is_stuck = len(residuals) > _PATIENCE and min(residuals[-_PATIENCE:]) > 0.7 * min(residuals[:-_PATIENCE])
            if is_stuck and rewards[-1] - rewards[-_PATIENCE] < 0.01 * best.residual:
                break
            trial = self._visit(chain, point.played.policy + trust * history.step(point, self.damping))
            if self._accepts(point, trial):
                history.note(point, trial)
                point, trust = trial, min(2 * trust, 1)
                if self._planner or point.residual < best.residual:
                    best = point
                    self.damping = min(1.15 * self.damping, 1)
            elif history and trust > 0.3:
                trust /= 3
            else:
                self.damping /= 1.5 if history else 3
                history.forget()
                trust = 1.0
                if self.damping < 0.1 and not self._mirror:
                    self._mirror = True
                    point = best = self._visit(chain, best.played.policy)
                if self.damping < 1e-5:
                    self.damping = 0.01
                    break
        self._reward_scale = best.played.reward_scale
        return best

    def _accepts(self, point: Point, trial: Point) -> bool:
        if not trial.played.reward_scale < _WILD * point.played.reward_scale and trial.residual > point.residual:
            return False
        if not self._planner:
            return trial.residual < 2 * point.residual
        rise = trial.played.reward - point.played.reward
        # Near the top, the slopes of the nudges are less exact than the reward.
        is_nearer = trial.residual < point.residual and rise > -1e-4 * point.played.reward_scale
        return math.isfinite(trial.residual) and (rise > 0 or is_nearer)
