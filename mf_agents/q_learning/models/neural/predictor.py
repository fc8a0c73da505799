"""Predicts figures of one step, and believes its network only as far as held-out data bear it out."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import huber_loss

from mf_agents.common.learner import State
from mf_agents.q_learning.models.neural.groups import Groups, Replay
from mf_agents.q_learning.models.neural.inputs import Circles
from mf_agents.q_learning.models.neural.normalisation import RunningNormalisation
from mf_agents.q_learning.models.neural.population_network import PopulationNetwork
from mf_agents.q_learning.models.neural.regression import LinearFit
from mf_agents.q_learning.soap import Soap

_MEMORY, _RATE = 0.96, 0.2
_FEW_COORDINATES = 4  # of the state and the action
_SIGNIFICANT = 4.0  # standard errors
_NEGLIGIBLE = 2e-3  # of a target's scale
_JUDGED_AGENTS, _ASKED_AGENTS = 128, 64
_PAIRS_AT_ONCE, _MEMBERS_AT_ONCE = 250_000, 4096


class Evidence(nn.Module):
    """How much of a claimed difference really shows: a regression through zero, for each target."""

    sums: Tensor

    def __init__(self, targets: int) -> None:
        super().__init__()
        self.register_buffer("sums", torch.zeros(4, targets, dtype=torch.float64))

    def add(self, claimed: Tensor, seen: Tensor, weights: Tensor, chance: float = 0.0) -> None:
        """`chance` is the share of the squares of `seen` that the rival's own sampling error accounts for."""
        products = weights * (claimed - chance * seen) * seen
        terms = products, weights * claimed * claimed, products * products, weights.expand_as(products)
        new = torch.stack([term.sum(dim=(0, 1)) for term in terms])
        self.sums = self.sums * self.sums.new_tensor([[_MEMORY], [_MEMORY], [_MEMORY**2], [_MEMORY]]) + new

    def trust(self) -> Tensor:
        """From 0 to 1. It is exactly 0 where the difference is slight, or could be chance."""
        shown, claimed, variance, weight = self.sums
        real = (shown > _SIGNIFICANT * variance.sqrt()) & (claimed > _NEGLIGIBLE**2 * weight)
        return torch.where(real, (shown / claimed).clamp(max=1), 0).float()


class Predictor(nn.Module):
    """A linear fit and a network. Every batch is first predicted, and only then learnt from.

    The network replaces the linear model as far as it predicts better. Its effect of the population counts as far as it
    tells an agent's own population from another's at the same step.
    """

    errors: Tensor
    unexplained: Tensor

    def __init__(
        self, circles: Circles, action_dim: int, width: int, targets: int, capacity: int, generator: torch.Generator
    ) -> None:
        super().__init__()
        of_moves = targets > 1  # a reward is one figure, and a move has a mean and a spread
        self.network = PopulationNetwork(circles, action_dim, width, targets, generator)
        # Costs are often quadratic, and noise is often in proportion to a holding or to the state.
        self.linear = LinearFit(len(circles.periods) + action_dim, targets, memory=0.98, squares=True)
        self.normalised = RunningNormalisation(torch.zeros(targets), torch.ones(targets))
        self.over_linear, self.of_population = Evidence(targets), Evidence(targets)
        # The network's mean squared error, and the share of the rounds' variance that the whole prediction missed.
        self.register_buffer("errors", torch.zeros(targets, dtype=torch.float32))
        self.register_buffer("unexplained", torch.zeros(targets, dtype=torch.float32))
        # The population has an effect through each coordinate, and a group shows one mixture of them. So many
        # coordinates take more groups, and shorter steps.
        self.effort = max(1, (len(circles.periods) + action_dim) / _FEW_COORDINATES) ** 0.5
        capacity = int(capacity * self.effort)
        self._replays = {"rounds": Replay(capacity // 3), "perturbed": Replay(capacity)}
        # Moves are noisy, so the population's effect on them takes more perturbed cohorts to learn, and to show.
        self._fitted = {"rounds": 600, "perturbed": 2560 if of_moves else int(512 * self.effort)}
        self._judged = {"rounds": 1500, "perturbed": 16_000 if of_moves else 3000}
        self._optimiser = Soap(self.network.parameters(), momentum=0.9)

    @property
    def is_used(self) -> bool:
        return bool(self.over_linear.trust().any() or self.of_population.trust().any())

    @torch.no_grad()
    def observe(
        self, groups: Groups, targets: Tensor, cohorts: int, kind: str, judge: bool, rng: np.random.Generator
    ) -> None:
        """Take in groups that come step after step, `cohorts` to a step. `kind` is "rounds" or "perturbed"."""
        first = not self._replays["rounds"]
        if judge and not first:
            self._judge(groups, targets, cohorts, kind, rng)
        if kind == "rounds":
            self.network.follow(groups.own, first)
            if (change := self.normalised.follow(targets, first)) and not first:
                self.network.head.change_outputs(1 / change[0], -change[1] / change[0])
        if first:
            self.errors = (targets - self.normalised.centre).square().mean(dim=(0, 1))
            self.unexplained = (self.errors > 0).float()
        self.linear.add(groups.own, targets, self.weights(groups))
        self._replays[kind].add(groups, targets, rng)

    def weights(self, groups: Groups) -> Tensor:
        """Remote agents and populations have the largest errors. A weight that ignores the targets biases no fit."""
        halved_mean = groups.own.new_full((groups.own.shape[2], 1), 0.5 / groups.own.shape[2])
        others = self.network.normalised(groups.others).square() @ halved_mean
        own = (
            others[:, : groups.own.shape[1]]
            if groups.among
            else self.network.normalised(groups.own).square() @ halved_mean
        )
        return own.maximum(others.mean(dim=1, keepdim=True)).clamp(min=1) ** -2

    def _judge(self, groups: Groups, targets: Tensor, cohorts: int, kind: str, rng: np.random.Generator) -> None:
        count = max(self._judged[kind] // groups.others.shape[1], 2)
        chosen = torch.as_tensor(rng.permutation(len(targets))[:count])
        some = groups.pick(chosen)
        held_out = min(some.own.shape[1] // (1 + some.among), _JUDGED_AGENTS)
        some = some._replace(own=some.own[:, :held_out])
        seen, weights = self.normalised(targets[chosen, :held_out]), self.weights(some)
        guess, linear = self.network(some), self.normalised(self.linear(some.own))
        blend = torch.lerp(linear, guess, self.over_linear.trust())
        misses = torch.stack([seen - guess, seen - blend, seen - seen.mean(dim=(0, 1))])
        own, whole, variance = (weights * misses.square()).sum(dim=(1, 2)) / weights.sum()
        self.errors = torch.lerp(self.errors, own * self.normalised.scale**2, _RATE)
        if kind == "rounds":  # a target that has stopped varying leaves nothing to explain
            self.unexplained = torch.lerp(self.unexplained, (whole / (variance + _NEGLIGIBLE**2)).clamp(max=1), _RATE)
        self.over_linear.add(guess - linear, seen - linear, weights, self.linear.leverage)
        if cohorts > 1:
            strangers = groups.others[chosen - chosen % cohorts + (chosen + 1) % cohorts]
            placebo = self.network(Groups(some.times, some.own, strangers[:, some.among :], False))
            # Measured from halfway, a spurious effect shows as 0, and a real one as 1. Where the linear model wins,
            # it is measured from that: the network may use the population only to mend errors of its own.
            halfway = torch.lerp(linear, (guess + placebo) / 2, self.over_linear.trust())
            self.of_population.add((guess - placebo) / 2, seen - halfway, weights)

    def fit(self, steps: int, rate: float, rng: np.random.Generator) -> None:
        if not self.unexplained.any():  # a constant, which the linear model has
            return
        # Each target counts by its own error, so that a noisy one does not drown an exact one.
        errors = self.errors / self.normalised.scale**2
        units = (errors + 0.02 * errors.max() + 1e-12).sqrt()
        for _ in range(steps):
            drawn = [kept.draw(self._fitted[kind], rng) for kind, kept in self._replays.items() if kept]
            guess = self.network.head(torch.cat([self.network.summary(groups).flatten(0, 1) for groups, _ in drawn]))
            seen = self.normalised(torch.cat([targets.flatten(0, 1) for _, targets in drawn]))
            weights = torch.cat([self.weights(groups).flatten(0, 1) for groups, _ in drawn])
            misses = (guess - seen) / units
            (weights * huber_loss(misses, torch.zeros_like(misses), reduction="none", delta=20.0)).mean().backward()
            self._optimiser.step(rate / self.effort)

    @torch.no_grad()
    def predict(self, groups: Groups) -> Tensor:
        linear, trust = self.linear(groups.own), self.over_linear.trust()
        return torch.lerp(linear, self.guess(groups), trust) if trust.any() else linear

    @torch.no_grad()
    def guess(self, groups: Groups) -> Tensor:
        outputs = torch.cat([self.network(groups.pick(part)) for part in _parts(groups)])
        return self.normalised.centre + self.normalised.scale * outputs

    def externalities(self, groups: Groups, derivatives: Tensor) -> Tensor:
        """`[G, n]`: each agent's effect on the others' targets, weighted by the value's `derivatives` in those."""
        trust = self.of_population.trust()
        if not trust.any():
            return torch.zeros(groups.own.shape[:2], dtype=groups.own.dtype)
        count, externalities = groups.own.shape[1], []
        # A sample of the others stands for them all. With more coordinates, it takes more to surround an agent.
        # Its noise averages out over many groups only, so a few, like those of the last step, are asked whole.
        enough = _ASKED_AGENTS * 4 ** (len(self.network.circles.periods) - 1)
        asked = min(count, max(enough, _MEMBERS_AT_ONCE // len(groups.own)))
        derivatives = (derivatives * trust * self.normalised.scale).expand(*groups.own.shape[:2], -1)[:, :asked]
        weights = torch.ones_like(groups.others[..., :1])
        if not groups.among:  # the agents join their estimated population, with no weight
            weights = torch.cat([torch.zeros_like(groups.own[..., :1]), weights], dim=1)
            groups = groups._replace(others=torch.cat([groups.own, groups.others], dim=1), among=True)
        groups = groups._replace(own=groups.own[:, :asked])
        self.network.requires_grad_(False)
        for part in _parts(groups):
            some = weights[part].clone().requires_grad_()
            worth = (self.network(groups.pick(part), some) * derivatives[part]).sum()
            externalities.append(torch.autograd.grad(worth, some)[0][:, :count, 0])
        self.network.requires_grad_(True)
        return torch.cat(externalities) * (weights[0].sum() / asked)

    def memory(self) -> State:
        return {name: part.state_dict() for name, part in (self._replays | {"optimiser": self._optimiser}).items()}

    def restore(self, memory: State) -> None:
        for name, part in (self._replays | {"optimiser": self._optimiser}).items():
            part.load_state_dict(memory[name])


def _parts(groups: Groups) -> list[slice]:
    """A few groups at a time, so that the work stays in the cache."""
    count, agents, members = *groups.own.shape[:2], groups.others.shape[1]
    length = max(1, min(_PAIRS_AT_ONCE // (agents * members), _MEMBERS_AT_ONCE // members))
    return [slice(first, first + length) for first in range(0, count, length)]
