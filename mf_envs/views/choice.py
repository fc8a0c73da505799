"""Which population a view's agents meet, from the keywords that it was given."""

from mf_envs.arguments import MAX_AGENTS, as_count, as_objective, check_storage, check_whole_cohorts
from mf_envs.definition.problem import Problem
from mf_envs.interface import PolicyLike, spawn_rng
from mf_envs.sampling.sources import FixedPaths, PastEpisodes, record_paths
from mf_envs.simulator import OwnCohort, PopulationSource, check_policy
from mf_envs.solvers.choice import solver_for

PAST_EPISODES = 64
HIDDEN_AGENTS = 8192


def choose_source(
    problem: Problem, count: int, cohort_size: int, population: PolicyLike | str | None, size: int | None
) -> PopulationSource:
    check_whole_cohorts(count, cohort_size)
    if cohort_size > 1:
        if population is not None or size is not None:
            raise ValueError(
                "Agents in a cohort meet each other, so population and population_size do not apply. "
                "Drop them, or set cohort_size=1."
            )
        return OwnCohort(cohort_size)
    if isinstance(population, str):
        if size is not None:
            raise ValueError(f"population={population!r} is the solver's own. Drop population_size.")
        objective = as_objective(population)
        return solver_for(problem).population_source(objective)

    default, groups = (PAST_EPISODES, count) if population is None else (HIDDEN_AGENTS, 1)
    size = as_count("population_size", default if size is None else size, maximum=MAX_AGENTS)
    numbers = (problem.steps + 1) * groups * size * (problem.state_dim + problem.action_dim)
    check_storage("The population", numbers, "Lower population_size, num_envs or steps.")
    if population is None:
        return PastEpisodes(problem, count, size)
    check_policy(population)
    # One fixed draw, whatever the seed, so that the task is the same in every episode.
    return FixedPaths(record_paths(problem, population, 1, size, spawn_rng(0, "hidden agents")))
