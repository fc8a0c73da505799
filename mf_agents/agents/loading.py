"""From a run folder, or a configuration, to an agent."""

import dataclasses
import os
from typing import Any

from mf_agents.agents.base import Agent
from mf_agents.agents.choices import PART_NAMES
from mf_agents.agents.env_source import EnvSource
from mf_agents.agents.planner_cohorts import with_cohorts
from mf_agents.agents.q_agent import QLearning
from mf_agents.agents.units import Units
from mf_agents.common.errors import RunError
from mf_agents.common.learner import EnvSpaces
from mf_agents.q_learning.settings import Parts
from mf_agents.runs.config import CUSTOM, RunConfig
from mf_agents.runs.folder import CHECKPOINT, RunFolder
from mf_envs.arguments import warn
from mf_envs.registry import stored_id


def load(
    path: str | os.PathLike[str], *, env: Any = None, model: Any = None, estimator: Any = None, update: Any = None
) -> Agent:
    """Open any run. It executes no code from the folder, so pass any part of your own that the run had.

    Args:
        path: The run's folder.
        env: It is needed only to go on training an agent that was given an environment object.
        model: One like the run's, if that was your own.
        estimator: Likewise.
        update: Likewise.

    Raises:
        RunError: The folder cannot be opened. The message says why.
    """
    folder, own = RunFolder(path), {"model": model, "estimator": estimator, "update": update}
    if isinstance(env, str):
        raise ValueError("env must be an environment object, not an id. A run that was given an id needs no env.")
    given = None if env is None else EnvSource.of(env, None)
    lockstep = given.lockstep if given else None
    state = folder.read(lockstep)
    with folder.reporting_damage(CHECKPOINT):
        config = RunConfig.from_dict(state["config"])
    if ":" in (config.env or ""):  # whatever is given that id would import the module before the colon
        try:
            config = dataclasses.replace(config, env=stored_id(str(config.env)))
        except ValueError as error:
            raise RunError(str(error)) from None
    with folder.reporting_damage(CHECKPOINT):
        task, units = EnvSpaces.from_state(state["task"]), Units.from_state(state["units"])
    if given and lockstep:
        units = dataclasses.replace(units, env=lockstep.action_map)
        if config.objective == "mfc" and lockstep.public_record.cohort_size == 1 < task.record.cohort_size:
            given = with_cohorts(given)
        _check_fits(given, task, units)
    for kind, part in own.items():
        if getattr(config, kind) == CUSTOM and part is None:
            raise RunError(f"This run used a {kind} of your own. Pass one like it: load(path, {kind}=...).")
        if getattr(config, kind) != CUSTOM and part is not None:
            raise RunError(f"This run has no {kind} of your own. Drop {kind}= from load.")
    source = EnvSource(config.env, config.parameters, state["behaviour"])
    agent: Agent
    try:
        with folder.reporting_damage(CHECKPOINT):
            if config.algo == "q":
                chosen = {kind: getattr(config, kind) if part is None else part for kind, part in own.items()}
                parts = Parts(**chosen, paper=bool(config.preset))
                agent = QLearning.__new__(QLearning)
                agent._build(config, source, task, parts)
            else:
                from mf_agents.agents.baseline_agent import Baseline

                agent = Baseline.__new__(Baseline)
                agent._build(config, source, task)
            agent._restore(state)
    except RunError as error:
        if any(part is not None for part in own.values()):
            cause = " ".join(str(error.__cause__).split())
            raise RunError(f"The parts passed to load do not fit the run in {folder.path}: {cause}") from error
        raise
    agent._units = units
    for warning in state["warnings"]:
        warn(warning)
    if given:
        agent._use(given)
        if difference := source.difference(given.env_id, given.parameters, given.behaviour):
            warn(
                f"This run learnt on {difference}. If it learns from this environment, that becomes its own "
                "problem. To go on as before, make the environment like the run's."
            )
    return agent


def _check_fits(source: EnvSource, task: EnvSpaces, units: Units) -> None:
    cohort_size = task.record.cohort_size
    given = source.task(cohort_size)
    if not (
        dataclasses.replace(given.record, cohort_size=cohort_size) == task.record
        and (given.record.cohort_size > 1) == (cohort_size > 1)
        and (given.state_dim, given.action_dim) == (task.state_dim, task.action_dim)
        and units.learner.reaches(given.action_low, given.action_high)
    ):
        raise ValueError(f"This environment has {given}, but the run had {task}. Make one like the run's.")


def build(config: RunConfig) -> Agent:
    """A new agent, with its budget planned."""
    parts = {kind: getattr(config, kind) for kind in (*PART_NAMES, "preset")}
    common: dict[str, Any] = {"seed": config.seed, "parameters": config.parameters, "settings": config.settings}
    agent: Agent
    if config.algo == "q":
        agent = QLearning(config.env, config.objective, **parts, **common)
    else:
        from mf_agents.agents.baseline_agent import Baseline

        if given := [kind for kind, part in parts.items() if part]:
            raise ValueError(f"{given[0]} is a choice of the q-learner, not of {config.algo}. Drop it.")
        agent = Baseline(config.env, config.objective, algo=config.algo, **common)
    agent._plan(config.timesteps)
    return agent
