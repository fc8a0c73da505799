"""The version of a user's own code that a trial ran, so that results of different versions are never mixed."""

import functools
from typing import Any

from mf_envs.checking.identity import identify, same_behaviour
from mf_envs.definition.problem import is_built_in
from mf_envs.registry import make_problem
from mf_envs.user_code import import_user_module, source_digest

Fingerprint = dict[str, Any] | None

# A worker that outlives an edit goes on running the code that it imported.
_digest_at_first_use = functools.cache(source_digest)


def fingerprint(env_id: str, parameters: dict[str, Any], algo: str, in_worker: bool = False) -> Fingerprint:
    """It is None where both the problem and the algorithm are built in."""
    problem = make_problem(env_id, **parameters)
    modules = [] if is_built_in(problem) else [ancestor.__module__ for ancestor in type(problem).__mro__]
    if ":" in algo:
        modules.append(import_user_module(algo.rpartition(":")[0]).__name__)
    if not modules:
        return None
    digest = (_digest_at_first_use if in_worker else source_digest)(tuple(modules))
    return {"source": digest, "behaviour": identify(env_id, problem).behaviour}


def same_code(first: Fingerprint, second: Fingerprint) -> bool:
    if first is None or second is None:
        return first is second
    return first["source"] == second["source"] and same_behaviour(first["behaviour"], second["behaviour"])
