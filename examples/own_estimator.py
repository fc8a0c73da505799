"""Plug in a population estimator of your own."""

import numpy as np

from mf_agents import Estimate, QLearning


class TrimmedMean:
    """One particle for each test policy: the mean, without the most extreme 0.2% on either side."""

    def update(self, states, actions, rng):
        def centre(values):  # the axes are the step, the test policy, the agent and the coordinate
            cut = values.shape[2] // 500
            return np.sort(values, axis=2)[:, :, cut : values.shape[2] - cut].mean(axis=2, keepdims=True)

        return Estimate(centre(states), centre(actions))


agent = QLearning("MeanVariancePortfolio-v0", estimator=TrimmedMean(), parameters={"steps": 20}, seed=0)
agent.learn(4_000_000)
print("psi", np.round(agent.parameters["psi"], 3), "and the exact one is [0.693 0.125 0.5 -0.125]")
