"""How `QLearning` gets from its arguments to a model, an estimator and an update."""

from typing import Any

from mf_agents.agents import presets
from mf_agents.agents.env_source import EnvSource
from mf_agents.common.learner import EnvSpaces
from mf_agents.q_learning.settings import ESTIMATORS, MODELS, UPDATES, Parts
from mf_agents.runs.config import CUSTOM
from mf_envs.arguments import as_choice, warn

PART_NAMES = {"model": MODELS, "estimator": ESTIMATORS, "update": UPDATES}


def needs_cohorts(source: EnvSource, objective: str, given: dict[str, Any], preset: str | None) -> bool:
    """A planner does, unless it was told which estimator to use. The closed form's planner is its game."""
    chosen = _named_parts(source, given, preset)
    return objective == "mfc" and "estimator" not in chosen and chosen["model"] != "closed-form"


def choose_parts(
    source: EnvSource, given: dict[str, Any], preset: str | None, cohort_size: Any, needs_cohorts: bool
) -> tuple[Parts, bool]:
    """The parts, and whether agents play in cohorts. `cohort_size` is None unless the settings name one."""
    chosen = _named_parts(source, given, preset)
    model = chosen["model"]
    if needs_cohorts and cohort_size == 1:
        raise ValueError("A planner with cohort_size=1 cannot see its externality, and learns the game. Drop it.")
    in_cohorts = needs_cohorts or _in_cohorts(source, cohort_size, model, chosen.get("estimator"))
    defaults = {"estimator": _default_estimator(model, in_cohorts), "update": _default_update(model, in_cohorts)}
    return Parts(**defaults | chosen, paper=preset is not None), in_cohorts


def _named_parts(source: EnvSource, given: dict[str, Any], preset: str | None) -> dict[str, Any]:
    """The user's own choices, over the preset's. There is always a model among them."""
    preset_parts = presets.default_parts(source, preset)
    chosen = preset_parts | {
        kind: as_choice(kind, part, PART_NAMES[kind]) if isinstance(part, str) else part
        for kind, part in given.items()
        if part is not None
    }
    if preset and chosen["model"] != (needed := preset_parts["model"]):
        raise ValueError(f"The paper's preset for {source.env_id} is for model={needed!r}. Drop one of them.")
    return chosen


def _in_cohorts(source: EnvSource, cohort_size: Any, model: Any, estimator: Any) -> bool:
    """The first that has a say decides: the environment, the settings, the estimator, the model."""
    if source.lockstep:
        return source.lockstep.public_record.cohort_size > 1
    if cohort_size is not None:
        return cohort_size != 1
    if estimator is not None:
        return estimator == "cohort" or not isinstance(estimator, str)
    return model != "low-rank"


def _default_estimator(model: Any, in_cohorts: bool) -> str:
    if in_cohorts:
        return "cohort"
    return "running-moments" if model == "closed-form" else "running-particles"


def _default_update(model: Any, in_cohorts: bool) -> str:
    if model == "neural":
        return "adam"
    return "newton" if in_cohorts and model != "low-rank" else "stochastic-approximation"


def stored_names(parts: Parts) -> dict[str, str]:
    """What a run's configuration calls each part."""
    return {kind: part if isinstance(part := getattr(parts, kind), str) else CUSTOM for kind in PART_NAMES}


def check_planner(parts: Parts, task: EnvSpaces, has_one_cohort: bool) -> None:
    """Some choices hide from a planner what its policy does to the others."""
    sees_cohorts = task.record.cohort_size > 1 and stored_names(parts)["estimator"] in ("cohort", CUSTOM)
    if parts.model != "closed-form" and not sees_cohorts:
        warn(
            "An estimate that averages over past episodes hardly follows the policy being tested, so it cannot "
            "identify the planner's externality: expect a policy near the game's. For the planner, use "
            "estimator='cohort' with an id or gym.make_vec."
        )
    elif parts.model == "neural" and has_one_cohort:
        raise ValueError(
            "The planner reads its externality off the differences between cohorts, so with one cohort a "
            "round it would learn the game. Set test_policies to 2 or more."
        )
