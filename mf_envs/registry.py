"""From ids to problems, through Gymnasium's registry."""

import contextlib
import dataclasses
import functools
import importlib
import shlex
from collections.abc import Iterable
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from mf_envs.arguments import KeywordError, check_keywords, unknown_name
from mf_envs.black_box import BlackBox
from mf_envs.checking.classes import check_definition
from mf_envs.checking.hooks import check_shapes, has_converted, with_array_hooks
from mf_envs.checking.independence import find_mistakes, trial_situations
from mf_envs.checking.report import ProblemReport, report_on
from mf_envs.definition.inference import as_far_as_it_goes
from mf_envs.definition.problem import Problem, is_built_in
from mf_envs.user_code import import_user_module

BUILT_IN = {
    "MeanVariancePortfolio-v0": "mf_envs.problems.portfolio:MeanVariancePortfolio",
    "CrowdAversion-v0": "mf_envs.problems.crowd:CrowdAversion",
    "LinearQuadratic-v0": "mf_envs.problems.linear_quadratic:LinearQuadratic",
    "PriceImpact-v0": "mf_envs.problems.price_impact:PriceImpact",
    "SystemicRisk-v0": "mf_envs.problems.systemic_risk:SystemicRisk",
    "Congestion-v0": "mf_envs.problems.congestion:Congestion",
    "Kuramoto-v0": "mf_envs.problems.kuramoto:Kuramoto",
    "Tournament-v0": "mf_envs.problems.tournament:Tournament",
    "Flocking-v0": "mf_envs.problems.flocking:Flocking",
    "Savings-v0": "mf_envs.problems.savings:Savings",
}
_SINGLE_VIEW = "mf_envs.views.single:MeanFieldEnv"
_VECTOR_VIEW = "mf_envs.views.vector:MeanFieldVectorEnv"
# TorchRL offers these to every environment, and goes on without them if it is refused in Python's own words.
_OFFERED = ("frameskip", "from_pixels")


class _ClassName(str):
    """A class as `"module:Class@id"`, so that an environment's spec can be written as JSON.

    It carries the class too, into copies and pickles: one from a notebook or a function cannot be imported.
    """

    problem: type[Problem]


def register(env_id: str, problem: type[Problem] | str) -> None:
    """Give a problem an id, for `gym.make`, `solve`, the agents and `mfq`.

    Args:
        env_id: Such as `"Commute-v0"`.
        problem: A subclass of `Problem`, or its name as `"module:Class"`, which is imported when first used.
    """
    if not isinstance(problem, str):
        if not (isinstance(problem, type) and issubclass(problem, Problem)):
            raise TypeError(f"register takes a subclass of mf_envs.Problem, not {problem!r}.")
        _check_class(problem)
        name = _ClassName(f"{problem.__module__}:{problem.__qualname__}@{env_id}")
        name.problem, problem = problem, name
    gym.register(env_id, _SINGLE_VIEW, vector_entry_point=_VECTOR_VIEW, kwargs={"problem": problem})


def check_problem(env_id: str, /, **parameters: Any) -> ProblemReport:
    """Simulate a problem, to find mistakes in how it is written. It takes about a second, and solves nothing.

    Args:
        env_id: The problem's id. `module:id` or `path.py:id` imports that first.
        parameters: The problem's keywords.

    Raises:
        ValueError: It names the mistake, and the fix.
    """
    problem = make_problem(env_id, **parameters)
    return report_on(resolve_id(env_id), problem)


def problem_ids() -> list[str]:
    return [env_id for env_id, spec in gym.registry.items() if spec.entry_point == _SINGLE_VIEW]


def resolve_id(env_id: Any) -> str:
    """The registered id. As in Gymnasium, `module:id` imports the module first, and so does `path.py:id`."""
    if box := black_box_of(env_id):
        return box.name
    module, _, name = str(env_id).strip().rpartition(":")
    if module:
        import_user_module(module)
    if name not in problem_ids():
        raise ValueError(
            unknown_name("environment id", name, problem_ids())
            + " For a problem of your own, import its module first (mfq: --import MODULE or FILE)."
        )
    return name


def black_box_of(env: Any) -> BlackBox | None:
    """What `adapt` gives may stand in an id's place."""
    return getattr(getattr(env, "unwrapped", None), "black_box", None)


def stored_id(env_id: str) -> str:
    """The same for an id from a file, which may name a module but never imports it."""
    module, _, name = env_id.strip().rpartition(":")
    if module and name not in problem_ids():
        raise ValueError(
            f"{name} is not registered, and a file never imports code. If you trust {module}, add "
            f"--import {shlex.quote(module)} to the command, or in Python import it first."
        )
    return resolve_id(name)


def problem_class(env_id: str) -> type[Problem]:
    return _loaded(gym.spec(resolve_id(env_id)).kwargs["problem"])


def make_problem(env_id: Any, /, **parameters: Any) -> Problem:
    """The problem that `gym.make` would play, with any keywords that the id was registered with."""
    if box := black_box_of(env_id):
        check_keywords(parameters, [])
        return box
    registered = gym.spec(resolve_id(env_id)).kwargs
    problem = _loaded(registered["problem"])
    fields = {field.name: registered[field.name] for field in dataclasses.fields(problem) if field.name in registered}
    return build_problem(problem, fields | parameters)


def build_problem(problem: type[Problem] | str, parameters: dict[str, Any], also_valid: Iterable[str] = ()) -> Problem:
    problem_type = _loaded(problem)
    valid = [*(field.name for field in dataclasses.fields(problem_type)), *also_valid]
    for name in _OFFERED:
        if name in parameters and name not in valid:
            raise KeywordError(f"{problem_type.__name__} got an unexpected keyword argument {name!r}. Drop it.")
    if "problem" in parameters:
        raise KeywordError(
            f"problem={parameters['problem']!r} is no keyword of {problem_type.__name__}, and a file never imports "
            "code. Drop it. If you trust that code, register its class under an id, and add --import MODULE."
        )
    check_keywords(parameters, valid)
    try:
        instance = problem_type(**parameters)
        Problem.__post_init__(instance)  # a class's own may not have called it
        if is_built_in(instance):
            check_shapes(instance)
            return instance
        return with_array_hooks(instance) if _probe(instance) else instance
    except MemoryError as error:
        raise ValueError(f"{problem_type.__name__} does not fit in memory: {error}. Choose smaller sizes.") from None


def _probe(problem: Problem) -> bool:
    """Raise on any mistake that a short simulation finds. Return whether the hooks' results need converting."""
    try:
        hash(problem)
    except TypeError:  # a field is an array
        return _probe_once.__wrapped__(problem)
    return _probe_once(problem)


@functools.lru_cache(maxsize=32)
def _probe_once(problem: Problem) -> bool:
    twin = with_array_hooks(problem)
    check_shapes(twin)
    if mistakes := find_mistakes(twin):
        raise ValueError("\n".join(mistakes))
    with as_far_as_it_goes():
        twin.final_statistics(trial_situations(twin)[-1].states)
    return has_converted(twin)


def _loaded(problem: type[Problem] | str) -> type[Problem]:
    """A class that was registered by its name is checked here, when it is first seen."""
    loaded: Any = _class_named(problem) if isinstance(problem, str) else problem
    _check_class(loaded)
    return loaded


def _class_named(name: str) -> Any:
    """JSON keeps only the text of a `_ClassName`. Its id then tells apart classes that share a name."""
    if isinstance(name, _ClassName):
        return name.problem
    path, _, env_id = name.partition("@")
    if not env_id:
        return load_env_creator(path)
    module, _, qualified = path.partition(":")
    with contextlib.suppress(ModuleNotFoundError):
        importlib.import_module(module)  # which usually registers the id
    registered = gym.registry[env_id].kwargs.get("problem") if env_id in gym.registry else None
    if isinstance(registered, _ClassName) and registered.problem.__qualname__ == qualified:
        return registered.problem
    try:
        return load_env_creator(path)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"This spec needs the class {qualified} of {module}. First run the code that registers it as {env_id}."
        ) from error


_check_class = functools.cache(check_definition)
