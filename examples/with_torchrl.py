"""TorchRL's PPO plays a game, with one shared policy for a cohort of agents. It needs `pip install torchrl`."""

import gymnasium as gym
import torch
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import mf_envs

ENV_ID, AGENTS, ROUNDS = "PriceImpact-v0", 128, 40
torch.manual_seed(0)

cohort = gym.make_vec(ENV_ID, AGENTS, autoreset_mode="Disabled")  # TorchRL does its own resets
record, env = cohort.public_record, GymWrapper(cohort)
env.set_seed(0)

network = torch.nn.Sequential(MLP(2, 1, num_cells=[64, 64]), AddStateIndependentNormalScale(1, init_value=-1.0))
actor = ProbabilisticActor(
    TensorDictModule(network, ["observation"], ["loc", "scale"]),
    in_keys=["loc", "scale"],
    distribution_class=IndependentNormal,
    return_log_prob=True,
)
critic = ValueOperator(MLP(2, 1, num_cells=[64, 64]))

# The problem's own discount and entropy bonus, so that PPO maximises what is scored.
advantages = GAE(gamma=record.discount, lmbda=0.9, value_network=critic)
loss = ClipPPOLoss(actor, critic, entropy_coeff=record.temperature * record.dt)
optimiser = torch.optim.Adam(loss.parameters(), 2e-3)
schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, ROUNDS)

frames = AGENTS * record.steps
collector = Collector(
    env, actor, frames_per_batch=frames, total_frames=ROUNDS * frames, auto_register_policy_transforms=False
)
for episodes in collector:
    with torch.no_grad():
        transitions = advantages(episodes).reshape(-1)
    for rows in torch.cat([torch.randperm(frames) for _ in range(4)]).split(640):
        terms = loss(transitions[rows])
        optimiser.zero_grad()
        (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
        optimiser.step()
    schedule.step()


class Trained:
    """What `evaluate` asks of a policy: actions, and their log densities."""

    @torch.no_grad()
    def sample(self, observations, rng):
        mean, std = network(torch.as_tensor(observations))
        actions = mean + std * torch.as_tensor(rng.standard_normal(mean.shape))
        return actions.numpy(), torch.distributions.Normal(mean, std).log_prob(actions).sum(dim=1).numpy()


score = mf_envs.evaluate(ENV_ID, Trained())
print(f"reward {score.reward:.3f}, exploitability {score.exploitability:.4f}")
