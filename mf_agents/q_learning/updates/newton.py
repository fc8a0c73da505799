"""Newton's method on the martingale conditions `sum w Z G = 0`, for models with few parameters.

Z is the gradient of J + q, and w is one over a rough variance of G. Each round takes the step that solves the
conditions of all rounds so far, with the earlier ones linearised.
"""

import dataclasses

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from mf_agents.common.learner import State
from mf_agents.q_learning.data import Model
from mf_agents.q_learning.martingale import Batch, Terms
from mf_agents.q_learning.updates.base import assign, dtype_of, flatten
from mf_agents.q_learning.updates.moments import MomentCheck

MAX_PARAMETERS = 64
_CHUNK = 60_000
_SUBSAMPLE = 200_000
_LARGEST_STEP = 0.4
_SMALL_STEP = 0.15


class Newton:
    """`holds_truth` says that some parameters are exact. Only then does a failed check mean a wrong root."""

    def __init__(self, model: Model, holds_truth: bool = False) -> None:
        self._holds_truth = holds_truth
        count = sum(parameter.numel() for parameter in model.parameters())
        if count > MAX_PARAMETERS:
            raise ValueError(f"Newton's method is for at most {MAX_PARAMETERS} parameters, not {count}. Use adam.")
        self._jacobian = torch.zeros(count, count, dtype=torch.float64)

    def step(self, model: Model, batch: Batch) -> Tensor:
        agents = batch.reward_rates.shape[2]
        kept = min(agents, max(agents // 50, _SUBSAMPLE // batch.reward_rates[..., 0].numel(), 1))
        sample = batch.first_agents(kept)
        weigh, start = _Weights(sample), flatten(model)
        check = MomentCheck(model, sample, weigh) if self._holds_truth else None
        if not self._jacobian.any():
            _find_first_root(model, sample, weigh)
            if check:
                check.mend(0 * start)
            start = flatten(model)
        for _ in range(4):
            residual, means = _conditions(model, batch, weigh)
            jacobian = self._jacobian + _jacobian(model, sample, weigh) * agents / kept
            if _move(model, jacobian, residual + self._jacobian @ (flatten(model) - start)) < _SMALL_STEP:
                break
        if check:
            check.mend(start)
        self._jacobian = jacobian
        return means

    def state_dict(self) -> State:
        return {"jacobian": self._jacobian}

    def load_state_dict(self, state: State) -> None:
        self._jacobian = torch.as_tensor(state["jacobian"])


class _Weights:
    """G varies as (dJ/dx)^2 times the variance of the move, which is fitted as s0 + s1 |a|^2."""

    def __init__(self, sample: Batch) -> None:
        moves = sample.points.states.double().diff(dim=0).square().sum(dim=-1).ravel() / sample.record.dt
        efforts = sample.points.actions[:-1].double().square().sum(dim=-1).ravel()
        # Ratios of means over the quiet and the busy half, because jumps would sway a regression.
        busy = efforts >= efforts.median()
        rise = (moves[busy].mean() - moves[~busy].mean()) / (efforts[busy].mean() - efforts[~busy].mean())
        self._slope = rise.nan_to_num(0, 0, 0).clamp(min=0).item()
        floor = 0.2 * moves[~busy].mean().nan_to_num(1).item()
        self._level = max((moves.mean() - self._slope * efforts.mean()).item(), 0) + floor + 1e-12

    def __call__(self, model: Model, chunk: Batch) -> Tensor:
        points, squares = chunk.points.map(lambda tensor: tensor[:-1]), torch.tensor(0.0)
        with torch.no_grad():
            values, nudge = model.value(points), torch.finfo(points.states.dtype).eps ** (1 / 3)
            for direction in torch.eye(points.states.shape[-1], dtype=points.states.dtype) * nudge:
                moved = dataclasses.replace(points, states=points.states + direction)
                squares = squares + ((model.value(moved) - values) / nudge) ** 2
        squares += 0.05 * squares.mean() + 1e-12
        return chunk.discounts / (squares * (self._level + self._slope * points.actions.square().sum(dim=-1)))


def _find_first_root(model: Model, sample: Batch, weigh: _Weights) -> None:
    """Far from the root, damped steps on the subsample alone show the way.

    A start with the wrong signs can lead to a false root, so zero is tried too. A false root meets only its own
    test functions, while the true one also meets those of the start.
    """
    start, sample = flatten(model), next(sample.chunks(sample.reward_rates.numel(), dtype_of(model)))
    roots, misfits = [], []
    for guess in (start, 0 * start):
        assign(model, guess)
        for _ in range(20):
            residual, jacobian = _conditions(model, sample, weigh)[0], _jacobian(model, sample, weigh)
            if _move(model, jacobian, residual) < _SMALL_STEP / 3:
                break
        roots.append(flatten(model))
        increments = sample.terms(model).increments.detach()
        assign(model, start)
        misfits.append(_tested(model, sample.terms(model), weigh(model, sample) * increments).norm())
    better = misfits[1].nan_to_num(torch.inf) < misfits[0].nan_to_num(torch.inf) / 2
    assign(model, roots[1] if better else roots[0])


def _tested(model: Model, terms: Terms, weighted: Tensor) -> Tensor:
    """The sum of Z times the weighted increments, in one backward pass."""
    parameters = list(model.parameters())
    gradients = torch.autograd.grad(terms.values + terms.q_values, parameters, weighted, materialize_grads=True)
    return parameters_to_vector(gradients).double()


def _conditions(model: Model, batch: Batch, weigh: _Weights) -> tuple[Tensor, Tensor]:
    """The sum of w Z G, and the mean of G at each step."""
    residual, means = torch.tensor(0.0, dtype=torch.float64), []
    for chunk in batch.chunks(_CHUNK, dtype_of(model)):
        terms = chunk.terms(model)
        residual = residual + _tested(model, terms, weigh(model, chunk) * terms.increments.detach())
        means.append(terms.increments.detach().mean(dim=(1, 2)))
    return residual, torch.cat(means)


@torch.no_grad()
def _jacobian(model: Model, batch: Batch, weigh: _Weights) -> Tensor:
    """The sum of w Z dG/dp, by finite differences. Its error slows the steps, and does not move the root."""
    centre, dtype = flatten(model), dtype_of(model)
    nudge, jacobian = torch.finfo(dtype).eps ** (1 / 3), torch.tensor(0.0, dtype=torch.float64)
    for chunk in batch.chunks(_CHUNK, dtype):
        base, tests, slopes = chunk.terms(model), [], []
        for direction in torch.eye(len(centre), dtype=torch.float64):
            assign(model, centre + nudge * direction)
            moved = chunk.terms(model)
            tests.append((moved.values - base.values + moved.q_values - base.q_values).ravel())
            slopes.append((moved.increments - base.increments).ravel())
        assign(model, centre)
        weighted = torch.stack(tests) * weigh(model, chunk).ravel()
        jacobian = jacobian + (weighted @ torch.stack(slopes).T).double() / nudge**2
    return jacobian


def _move(model: Model, jacobian: Tensor, residual: Tensor) -> float:
    """Take a damped step, and return the full step's relative size."""
    centre = flatten(model)
    if not (jacobian.isfinite().all() and residual.isfinite().all()):
        assign(model, centre * torch.nan)  # the loop reports it, and restores the last good parameters
        return 0.0
    change = -torch.linalg.pinv(jacobian, rtol=1e-9) @ residual
    size = (change.abs() / centre.abs().clamp(min=1)).max().item()
    assign(model, centre + change * _LARGEST_STEP / max(size, _LARGEST_STEP))
    return size
