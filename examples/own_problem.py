"""A problem of your own: one class, and one call to register it."""

from dataclasses import dataclass

import numpy as np

import mf_envs


@dataclass(frozen=True, kw_only=True)
class Commute(mf_envs.Problem):
    """Commuters head for work against a current, and dislike each other's company."""

    volatility: float = 0.3
    work: float = 1.0
    congestion: float = 2.0

    def initial_states(self, count, rng):
        return rng.normal(-1.0, 0.3, (count, 1))

    def drift(self, time, states, actions, population):
        return actions - 0.5 * np.cos(2 * states)

    def reward_rates(self, time, states, actions, population):
        return {"effort": -0.5 * actions[:, 0] ** 2, "congestion": -self.congestion * population.kernel_mean(0.4)}

    def terminal_rewards(self, states, population):
        return {"lateness": -2 * (states[:, 0] - self.work) ** 2}


mf_envs.register("Commute-v0", Commute)

if __name__ == "__main__":
    from mf_agents import QLearning, exploitability_bound

    agent = QLearning("Commute-v0", objective="mfg", seed=0).learn(100_000)
    score = mf_envs.evaluate("Commute-v0", agent)
    bound = exploitability_bound("Commute-v0", agent, timesteps=150_000)
    print(f"reward {score.reward:.3f}, exploitability at least {bound.lower_bound:.3f}")
