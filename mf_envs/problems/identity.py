"""Which problem something was made for, as plain data, and how another problem differs from it."""

from typing import Any, NamedTuple

from mf_envs.problems.base import Problem
from mf_envs.problems.keywords import changed_keywords, storable_keywords
from mf_envs.problems.probing import behaviour


class Identity(NamedTuple):
    """`behaviour` tells one version of a user's class from another. It is empty where it is unknown."""

    env_id: str
    keywords: dict[str, Any]
    behaviour: list[float]


def is_built_in(problem: Problem) -> bool:
    return type(problem).__module__.startswith("mf_envs.")


def identify(env_id: str, problem: Problem) -> Identity:
    # A built-in problem whose dynamics change gets a new id.
    return Identity(env_id, storable_keywords(problem), [] if is_built_in(problem) else behaviour(problem))


def solution_caveats(solved: Problem | None, scored: Problem) -> list[str]:
    changes = solved and changed_keywords(storable_keywords(solved), storable_keywords(scored))
    if not changes:
        return []
    return [f"This policy solves a problem with other parameters: {changes}. Give evaluate the keywords of solve."]
