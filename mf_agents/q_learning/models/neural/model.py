"""The default networks, for any state and action dimension. All their scales come from the data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mf_agents.common.diagnostics import Findings
from mf_agents.common.learner import EnvSpaces, State
from mf_agents.q_learning.data import Episodes, Estimate, Points, Round
from mf_agents.q_learning.gain import GainLeft
from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.models.base import Actor, LoopModel
from mf_agents.q_learning.models.neural import corrections, first_policy
from mf_agents.q_learning.models.neural.dynamics_model import DynamicsModel, Observed
from mf_agents.q_learning.models.neural.groups import GroupedPaths
from mf_agents.q_learning.models.neural.inputs import Inputs
from mf_agents.q_learning.models.neural.mixture import Mixture
from mf_agents.q_learning.models.neural.own_value import OwnValue
from mf_agents.q_learning.models.neural.perturbations import Perturbations, Perturbed
from mf_agents.q_learning.models.neural.policy import PolicyNetwork
from mf_agents.q_learning.models.neural.value import ValueNetwork
from mf_agents.q_learning.models.neural.value_derivatives import value_derivatives
from mf_envs.definition.coordinates import Finite
from mf_envs.interface import Array, Objective, spawn_rng

_CHUNK = 4096
_PERTURBED_ROUNDS = 60
_PERTURB_EVERY = 4  # rounds


class NeuralModel(LoopModel):
    """`J` is a network, and `q = temperature * log pi(a | t, x)`.

    Every agent plays the learnt policy, where consistency makes q's population term vanish. For the planner,
    each agent's reward gains its externality, so that the same conditions give the essential q.
    """

    is_averaged = True
    gain_left: GainLeft

    def __init__(
        self, task: EnvSpaces, objective: Objective, width: int, control_variate: bool, generator: torch.Generator
    ) -> None:
        super().__init__(task)
        self._planner, self._lone = objective == "mfc", task.record.cohort_size == 1
        self._control_variate, self._seed = control_variate, generator.initial_seed()
        self.inputs = Inputs(task, generator)
        self.critic = ValueNetwork(self.inputs, width, generator)
        self.gibbs = PolicyNetwork(task, self.inputs, width, generator)
        self.dynamics_model = DynamicsModel(task, width, self._planner or self._lone, generator)
        self.gain_left, self._own_value = GainLeft(task.record, task.action_dim), OwnValue()
        self.register_load_state_dict_post_hook(self._own_value.forget_fit)
        self.perturbs = not self._lone and (self._planner or control_variate)

    def value(self, points: Points) -> Tensor:
        return self.critic(self.inputs, points.steps, points.states, points.extras["features"])

    def q(self, points: Points) -> Tensor:
        log_probs = self.gibbs(self.inputs, points.steps, points.states).log_density(points.actions.flatten(0, -2))
        return self.task.record.temperature * log_probs.reshape(points.states.shape[:-1])

    def draw_tests(self, count: int, round_index: int, rng: np.random.Generator) -> Array:
        # A shift would move the whole cohort, and leak the planner's term into the game's q.
        return np.zeros((count, 0))

    def actor(self, estimate: Estimate, tests: Array | None) -> Actor:
        return lambda step, states, which: self._policy(step, states)

    @torch.inference_mode()
    def _policy(self, step: int, states: Array) -> Mixture:
        return self.gibbs(self.inputs, torch.tensor(step), torch.as_tensor(states, dtype=torch.float32))

    def own_value(self, step: int, states: Array, flow: Estimate) -> Tensor:
        steps, own = torch.tensor(step), torch.as_tensor(states, dtype=torch.float32)
        if self._own_value.rounds:
            return self._own_value.at(functools.partial(self.critic.units, self.inputs), steps, own)
        if self._planner:
            raise ValueError("This planner has no estimate of an agent's own value yet. Let it learn: agent.learn().")
        among = GroupedPaths(own[None], torch.as_tensor(flow.states[None, step]))
        return self.critic(self.inputs, steps, own, self.critic.features(self.inputs, among, own[None])[0])

    def choose_start(self, play: Callable[[], Episodes | None]) -> None:
        first_policy.narrow(self.gibbs.normalised, self.task, play)

    def rests_on_population(self) -> bool:
        return self._planner or bool(self.dynamics_model.moves.of_population.trust().any())

    def wants_perturbations(self) -> bool:
        rounds = self.dynamics_model.rounds + 1
        if self.dynamics_model.moves.is_used:  # moves are noisy, so a network needs many of them
            return rounds % (_PERTURB_EVERY // 2) == 0
        # A game uses the dynamics model for the control variate alone, so it needs none if the moves are linear.
        return rounds % _PERTURB_EVERY == 0 and (self._planner or rounds <= _PERTURBED_ROUNDS)

    def perturbed_actor(self, cohorts: int, agents: int, rng: np.random.Generator) -> Any:
        perturbations, scale = Perturbations(self.task, cohorts, agents, rng), self.gibbs.normalised.scale.numpy()

        def act(step: int, states: Array, which: slice) -> Perturbed:
            changes = scale * perturbations.at(
                step, self.inputs.normalised(torch.as_tensor(states)).numpy(), which, rng
            )
            return Perturbed(self._policy(step, states), changes, self.task)

        return act

    def learn_from_perturbed(self, episodes: Episodes, rng: np.random.Generator) -> None:
        if not self.dynamics_model.is_far_out(episodes):
            self.dynamics_model.observe(episodes, None, "perturbed", rng)

    def prepare(self, batch: Batch, played: Round) -> Batch:
        self._follow_data(batch, played.begins_stage)
        if played.begins_stage:
            self.gain_left.begin_stage(not batch.progress)
        seen, present = self._learn_step(batch, played)
        if played.begins_stage:
            self.critic.test_densities(self.inputs, present, batch.reward_rates)
        features = self.critic.features(self.inputs, present, batch.points.states)
        points = dataclasses.replace(batch.points, extras={"features": features})
        batch = self._corrected(dataclasses.replace(batch, points=points), seen, present)
        self._weigh_gain_left(batch, torch.as_tensor(played.episodes.log_probs))
        return batch

    def _follow_data(self, batch: Batch, may_move: bool) -> None:
        """Move the normalisations to the data, and change the networks so that J and the policy stay as they are.

        Weights are averaged over a stage, so within one their units hold still.
        """
        first, states = batch.round == 1, batch.points.states
        if (change := self.inputs.normalised.follow(states, first, may_move)) and not first:
            stretch, shift = change
            self.critic.change_states(stretch, shift)
            self.gibbs.network.change_inputs(stretch.diag(), shift)
        self.inputs.follow(states, first)
        self.critic.follow(batch.returns(batch.reward_rates), first, may_move)
        self.gibbs.follow(batch.points.actions[:-1], first, may_move)

    def _learn_step(self, batch: Batch, played: Round) -> tuple[Observed, GroupedPaths]:
        """Train the dynamics model. Also return the agents among the present population."""
        rng = spawn_rng(self._seed, f"step model {batch.round}")
        estimate = played.earlier_estimate if self._lone else played.estimate
        others = None if estimate.is_cohort else torch.as_tensor(np.concatenate(estimate[:2], axis=-1))
        seen = self.dynamics_model.observe(played.episodes, others, "rounds", rng)
        returns = batch.returns(
            batch.reward_rates - batch.record.temperature * torch.as_tensor(played.episodes.log_probs)
        )
        returns[-1] = seen.terminal_rewards
        self._own_value.add(batch.points.states, returns, not batch.progress, rng)
        self.dynamics_model.fit(batch.progress, batch.reward_rates.numel(), rng)
        lags = self._lone and played.episodes.terminal_rewards.size > 1
        return seen, GroupedPaths(seen.met.paths, together=True) if lags else seen.met

    def _corrected(self, batch: Batch, seen: Observed, present: GroupedPaths) -> Batch:
        model, derivatives = self.dynamics_model, self._derivatives(batch, seen, present)
        if self._planner:
            batch = corrections.externality(model, present, derivatives).added_to(batch)
        if present is not seen.met:
            batch = corrections.stale_population(model, seen.met, present, derivatives).added_to(batch)
        if self._control_variate:
            batch = corrections.control_variate(model, seen.surprises, derivatives).added_to(batch, -1)
        return batch

    @torch.no_grad()
    def _derivatives(self, batch: Batch, seen: Observed, grouped: GroupedPaths) -> Tensor:
        """What each move is worth as a reward rate, along the coordinates for which a correction asks."""
        record, model, states = batch.record, self.dynamics_model, batch.points.states[:-1]
        steps = batch.points.steps[1:].clamp(max=record.steps - 1)  # J is not fitted at the horizon
        length, trend = max(1, _CHUNK // states[0, ..., 0].numel()), seen.expected_moves
        # J is known only near the population, which may move by more than its own width in a step.
        shift = trend.mean(dim=(1, 2), keepdim=True)
        shift[..., [isinstance(each, Finite) for each in self.task.coordinates]] = shift[-1] = 0

        def ahead(moved: Tensor) -> Tensor:
            if moved is states:
                near = batch.points.extras["features"][:-1]
            else:
                near = self.critic.features(self.inputs, grouped, moved)
            moved = self.inputs.circles.wrapped(moved + shift)
            pieces = zip(*(each.split(length) for each in (steps, moved, near)), strict=True)
            return torch.cat([self.critic(self.inputs, *piece) for piece in pieces]) * (record.discount / record.dt)

        wanted = model.noisy_coordinates() & self._control_variate
        if self._planner or self._lone:
            wanted = wanted | model.swayed_coordinates()
        scale = self.inputs.normalised.scale
        reaches = seen.reaches.clamp(0.05 * scale, scale) * wanted
        rng = spawn_rng(self._seed, f"curvature {batch.round}")
        return value_derivatives(ahead, self.task.coordinates, states, trend - shift, reaches, rng)

    def _weigh_gain_left(self, batch: Batch, log_probs: Tensor) -> None:
        """The advantages are whole returns, less J, so an error of J adds only noise."""
        found = []
        for chunk in batch.chunks(_CHUNK, log_probs.dtype):
            points = chunk.points.map(lambda tensor: tensor[:-1])
            scores = self.gibbs.scores(self.inputs, points.steps, points.states, points.actions)
            with torch.no_grad():
                found.append((self.value(points), scores, points.states))
        values, scores, states = (torch.cat(parts).flatten(1, 2) for parts in zip(*found, strict=True))
        returns = batch.returns(batch.reward_rates - batch.record.temperature * log_probs)
        self.gain_left.add(returns[:-1].flatten(1) - values, scores, states)

    def measures(self, episodes: Episodes) -> dict[str, float]:
        return {}

    def findings(self) -> Findings | None:
        model = self.dynamics_model
        if not model.rounds:
            return None
        moves = tuple(model.moves.unexplained.chunk(2)[0].tolist())
        rewards, gain = model.unexplained_rewards(), self.gain_left
        return Findings(*rewards, moves, self._planner or self._lone, gain.estimate(), gain.stderr())

    def _remembered(self) -> dict[str, Any]:
        return {"dynamics_model": self.dynamics_model, "gain_left": self.gain_left, "own_value": self._own_value}

    def memory(self) -> State:
        return {name: part.state_dict() for name, part in self._remembered().items()}

    def restore(self, memory: State) -> None:
        for name, part in self._remembered().items():
            part.load_state_dict(memory[name])
