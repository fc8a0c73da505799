"""A problem of your own: one class, and one call to register it.

mfq check examples/own_problem.py:Commute-v0
mfq solve examples/own_problem.py:Commute-v0
mfq train examples/own_problem.py:Commute-v0 --out runs/commute
mfq plot runs/commute --import examples/own_problem.py
"""

from dataclasses import dataclass

import numpy as np

import mf_envs


@dataclass(frozen=True, kw_only=True)
class Commute(mf_envs.Problem):
    """Commuters head for work against a current, and dislike each other's company."""

    volatility: float = 0.3
    work: float = 1.0
    congestion: float = 2.0

    def state_coordinates(self):
        return [mf_envs.Real("position")]

    def action_coordinates(self):
        return [mf_envs.Real("speed", -10, 10)]

    def initial_states(self, count, rng):
        return rng.normal(-1.0, 0.3, (count, 1))

    def drift(self, time, states, actions, population):
        return actions - 0.5 * np.cos(2 * states)

    def reward_rates(self, time, states, actions, population):
        return {"effort": -0.5 * actions[:, 0] ** 2, "congestion": -self.congestion * population.kernel_mean(0.4)}

    def terminal_rewards(self, states, population):
        return {"lateness": -2 * (states[:, 0] - self.work) ** 2}

    def landmarks(self):
        return {"work": (self.work,)}


mf_envs.register("Commute-v0", Commute)

if __name__ == "__main__":
    from mf_agents import QLearning

    agent = QLearning("Commute-v0", objective="mfg", seed=0).learn(200_000)
    score = mf_envs.evaluate("Commute-v0", agent)
    print(f"reward {score.reward:.3f}, regret {score.regret:.3f}, exploitability {score.exploitability:.3f}")
