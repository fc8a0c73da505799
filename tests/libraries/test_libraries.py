"""TorchRL and Tianshou themselves. Only `make other-libraries` installs them, and runs this file."""

import re
import runpy

import gymnasium as gym
import pytest
import torch
from conftest import IDS, IMPACT, ROOT, own_problem
from torchrl.envs import GymEnv, GymWrapper, check_env_specs


def check_episodes(env):
    check_env_specs(env)
    played = env.rollout(25, break_when_any_done=False)
    times, later = played["observation"][..., 0], played["next", "observation"][..., 0]
    assert torch.allclose(later - times, torch.tensor(0.1), atol=1e-5)
    assert torch.equal(played["next", "terminated"][..., 0], later == 1)


@pytest.mark.parametrize("env_id", [*IDS, None])
def test_torchrl_makes_a_problem_by_its_id(env_id, register):
    check_episodes(GymEnv(env_id or register(own_problem()), horizon=1, steps=10))


@pytest.mark.parametrize("mode", ["SameStep", "Disabled"])
def test_torchrl_wraps_a_cohort(mode):
    check_episodes(GymWrapper(gym.make_vec(IMPACT, 4, steps=10, autoreset_mode=mode)))


def test_torchrl_gets_pixels():
    assert GymEnv(IMPACT, from_pixels=True).rollout(2)["pixels"].shape == (2, 400, 480, 3)


@pytest.mark.parametrize("name", ["with_torchrl", "with_tianshou"])
def test_an_example_learns(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert 0 < float(re.search(r"exploitability (\S+)", capsys.readouterr().out)[1]) < 0.09  # doing nothing has 0.18
