"""A planner that is handed lone agents plays cohorts of the same problem: only those show its externality."""

import dataclasses

import gymnasium as gym

from mf_agents.agents.env_source import EnvSource
from mf_agents.common.environments import LockstepEnv
from mf_agents.common.wrappers import ask_views

_COHORTS, _COHORT_SIZE = 2, 256


def with_cohorts(source: EnvSource) -> EnvSource:
    """The same problem, by its id if a run can store its keywords. The wrappers must leave it as it is."""
    lone = source.lockstep
    assert lone
    remakings = ask_views(lone.env, "remaking") or [None]
    if remakings[0] is None or len(set(map(repr, remakings))) > 1 or lone.narrowed:
        raise ValueError(
            "A planner learns what it does to the others from agents who play side by side. These are lone agents, "
            "and their population, wrappers or mixture of problems cannot be carried over to cohorts. Pass the id, or "
            f"gym.make_vec(id, {_COHORTS * _COHORT_SIZE}, cohort_size={_COHORT_SIZE})."
        )
    lone.check_an_episode()
    if source.env_id:
        return source.without_env()
    env_id, keywords = remakings[0]
    cohorts = gym.make_vec(env_id, _COHORTS * _COHORT_SIZE, cohort_size=_COHORT_SIZE, **keywords)
    return dataclasses.replace(source, lockstep=LockstepEnv(cohorts))
