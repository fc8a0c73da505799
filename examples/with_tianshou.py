"""Tianshou's PPO plays a game, on plain `gym.make` environments. It needs `pip install "tianshou>=2"`."""

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory, LRSchedulerFactoryLinear
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.continuous import ContinuousActorProbabilistic, ContinuousCritic

import mf_envs

ENV_ID, AGENTS, ROUNDS = "PriceImpact-v0", 32, 100
torch.manual_seed(0)
np.random.seed(0)  # noqa: NPY002  (Tianshou shuffles with it)

# Each agent meets its own last few episodes, which makes this the game.
envs = DummyVectorEnv([lambda: gym.make(ENV_ID, population_size=16)] * AGENTS)
envs.seed(0)
record = gym.make(ENV_ID).unwrapped.public_record
frames = AGENTS * record.steps


def body():
    return Net(state_shape=(2,), hidden_sizes=[64, 64], activation=torch.nn.Tanh)


def gaussian(mean_and_std):
    return torch.distributions.Independent(torch.distributions.Normal(*mean_and_std), 1)


actor = ContinuousActorProbabilistic(preprocess_net=body(), action_shape=(1,), unbounded=True)
torch.nn.init.constant_(actor.sigma_param, -1.0)
policy = ProbabilisticActorPolicy(  # in the problem's units, with no rescaling
    actor=actor, dist_fn=gaussian, action_space=envs.action_space[0], action_scaling=False, action_bound_method=None
)
ppo = PPO(
    policy=policy,
    critic=ContinuousCritic(preprocess_net=body()),
    optim=AdamOptimizerFactory(lr=2e-3).with_lr_scheduler_factory(LRSchedulerFactoryLinear(1, ROUNDS * frames, frames)),
    gae_lambda=0.9,
    # The problem's own discount and entropy bonus, so that PPO maximises what is scored.
    gamma=record.discount,
    ent_coef=record.temperature * record.dt,
    advantage_normalization=False,
)
ppo.run_training(
    OnPolicyTrainerParams(
        training_collector=Collector(ppo, envs, VectorReplayBuffer(frames, AGENTS)),
        max_epochs=1,
        epoch_num_steps=ROUNDS * frames,
        collection_step_num_env_steps=frames,
        update_step_num_repetitions=4,
        batch_size=400,
        verbose=False,
        show_progress=False,
    )
)


class Trained:
    """What `evaluate` asks of a policy: actions, and their log densities."""

    @torch.no_grad()
    def sample(self, observations, rng):
        (mean, std), _ = actor(observations)
        actions = mean + std * torch.as_tensor(rng.standard_normal(mean.shape))
        return actions.numpy(), gaussian((mean, std)).log_prob(actions).numpy()


score = mf_envs.evaluate(ENV_ID, Trained())
print(f"reward {score.reward:.3f}, exploitability {score.exploitability:.4f}")
