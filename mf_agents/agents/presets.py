"""The open exceptions to a learner that knows nothing: the portfolio's closed form, and the paper's set-ups."""

from collections.abc import Collection
from typing import Any

import numpy as np

from mf_agents.agents.env_source import EnvSource
from mf_agents.common.settings import override
from mf_agents.q_learning.settings import QSettings
from mf_agents.runs.config import RunConfig
from mf_envs.arguments import as_choice, warn

PORTFOLIO, CROWD = "MeanVariancePortfolio-v0", "CrowdAversion-v0"
_PAPER = {
    PORTFOLIO: {"model": "closed-form", "estimator": "running-moments", "update": "stochastic-approximation"},
    CROWD: {"model": "low-rank", "estimator": "running-particles", "update": "stochastic-approximation"},
}


def default_parts(source: EnvSource, preset: str | None) -> dict[str, str]:
    if preset is None:
        has_closed_form = source.env_id == PORTFOLIO and source.parameters["discount_rate"] == 0
        return {"model": "closed-form" if has_closed_form else "neural"}
    as_choice("preset", preset, ["paper"])
    if source.env_id not in _PAPER:
        raise ValueError(f"The paper has set-ups for {PORTFOLIO} and {CROWD} only. Drop the preset.")
    return _PAPER[source.env_id]


def told_settings(source: EnvSource, model: Any, paper: bool) -> dict[str, Any]:
    parameters = source.parameters
    if model == "closed-form" and source.env_id == PORTFOLIO:
        return {"risk_aversion": parameters["risk_aversion"]}
    if model == "low-rank" and paper and source.env_id == CROWD:
        weights = parameters["target_weight"], parameters["confinement_weight"]
        return {"target": parameters["target"], "radius": parameters["crowd_radius"], "terminal_weights": weights}
    return {}


def tell(settings: QSettings, given: Collection[str], told: dict[str, Any]) -> QSettings:
    """The problem's values win, since a model that is told anything else learns a wrong answer."""
    resolved = override(settings, told)
    for name in told:
        if name in given and getattr(settings, name) not in (getattr(resolved, name), getattr(QSettings(), name)):
            warn(
                f"The setting {name}={getattr(settings, name)} is ignored: the model is told the problem's own, "
                f"{getattr(resolved, name)}. To change the problem, use parameters (--set), and drop the setting."
            )
    return resolved


def own_settings(config: RunConfig) -> dict[str, Any]:
    """Without what a run's file records of its model being told, which must follow any change of the problem."""
    try:
        told = told_settings(EnvSource(config.env, config.parameters), config.model, bool(config.preset))
    except KeyError:  # a file that leaves those parameters out is no run's record
        told = {}
    return {name: value for name, value in config.settings.items() if not np.array_equal(value, told.get(name, ()))}
