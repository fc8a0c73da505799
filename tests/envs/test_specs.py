"""What other libraries do with an environment's spec and keywords."""

import json
import os
import pickle

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from conftest import IMPACT, ROOT, own_problem, run_python
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode


def starts_at(place):
    return own_problem(initial_states=lambda self, count, rng: np.full((count, 1), place))


def test_a_spec_goes_through_json_and_finds_its_own_class_among_namesakes(register):
    for place, env_id in [(place, register(starts_at(place))) for place in (1.0, 2.0)]:
        again = gym.make(EnvSpec.from_json(gym.make(env_id, steps=np.int64(4)).spec.to_json()))
        assert again.reset()[0][1] == place and again.unwrapped.public_record.steps == 4


def test_so_does_a_vector_environments(register):
    env = gym.make_vec(register(own_problem()), 6, cohort_size=3, autoreset_mode=AutoresetMode.SAME_STEP)
    again = gym.make_vec(EnvSpec.from_json(env.spec.to_json()))
    assert (again.num_envs, again.public_record, again.autoreset_mode) == (6, env.public_record, env.autoreset_mode)


def test_a_pickled_spec_carries_its_class_while_json_says_what_it_lacks(register):
    spec = gym.spec(env_id := register(starts_at(3.0)))
    pickled, text = cloudpickle.dumps(spec), spec.to_json()
    del gym.registry[env_id]
    assert gym.make(pickle.loads(pickled)).reset()[0][1] == 3
    with pytest.raises(ImportError, match=f"run the code that registers it as {env_id}"):
        gym.make(EnvSpec.from_json(text))


def test_a_fresh_process_makes_a_users_problem_from_json_alone():
    variables = os.environ | {"PYTHONPATH": str(ROOT / "examples")}
    start = "import gymnasium as gym, sys; "
    text = run_python("-c", start + "print(gym.make('own_problem:Commute-v0', steps=7).spec.to_json())", env=variables)
    assert json.loads(text)["id"] == "Commute-v0"
    code = "print(gym.make(gym.envs.registration.EnvSpec.from_json(sys.argv[1])).unwrapped.public_record.steps)"
    assert run_python("-c", start + code, text, env=variables).strip() == "7"


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize("name", ["frameskip", "from_pixels"])
def test_what_torchrl_offers_is_refused_in_pythons_own_words(make, name):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{name}'"):
        make(IMPACT, **{name: 1})
