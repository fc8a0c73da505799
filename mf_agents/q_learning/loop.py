"""Algorithm 1 of Wei, Yu and Yuan: one round of the unified q-learning algorithm, for the game and the planner."""

from dataclasses import dataclass

import numpy as np
import torch

from mf_agents.common.learner import EnvSpaces
from mf_agents.q_learning.data import Round, make_points
from mf_agents.q_learning.keeping import Keeper
from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.models.base import LoopModel
from mf_agents.q_learning.population import EstimatedPopulation
from mf_agents.q_learning.rollout import Rollout
from mf_agents.q_learning.updates.base import Update


@dataclass
class QLoop:
    """The model holds J and q, and its q gives the policy: the Gibbs measure of q_1, or of the planner's q_e."""

    task: EnvSpaces
    model: LoopModel
    population: EstimatedPopulation
    update: Update
    keeper: Keeper
    rng: np.random.Generator

    def run(self, rollout: Rollout, index: int, progress: float, metrics: dict[str, float]) -> Batch:
        """Play round `index`, and learn from it. `metrics` fills as it goes, since a round may diverge."""
        record, model = self.task.record, self.model

        # 1. Draw M test policies around the learnt one.
        earlier = self.population.for_tests(rollout, self.rng)
        tests = model.draw_tests(rollout.policies, index, self.rng)

        # 2. Play each for an episode. Agents see their own states and rewards, and never the population.
        episodes = rollout.play(model.actor(earlier, tests), self.rng)
        returns, actions = episodes.returns(record), self.task.clip(episodes.actions)
        metrics.update(reward=float(returns.mean()), **model.measures(episodes))

        # 3. Estimate the population mu under each test policy, from those agents' own paths.
        estimate = self.population.update(episodes.states, actions, self.rng)
        begins_stage = self.keeper.judge(returns, progress)

        # 4. Form the increments G = exp(-beta dt) J' - J + (r - q) dt, which are a martingale's at the solution.
        points = make_points(episodes.states, actions, estimate, record.dt)
        terminal = None if model.knows_terminal_reward else torch.as_tensor(episodes.terminal_rewards)
        batch = Batch(record, points, torch.as_tensor(episodes.reward_rates), terminal, index, progress)
        batch = model.prepare(batch, Round(episodes, tests, estimate, earlier, begins_stage))

        # 5. Move the parameters, so that G becomes orthogonal to the gradients of J and q.
        increments = self.update.step(model, batch)
        self.keeper.check_update()
        means = increments.detach().reshape(record.steps, -1).mean(dim=1) / record.dt
        metrics["residual"] = means.square().mean().sqrt().item()
        return batch
