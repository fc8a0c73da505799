"""The open exceptions to a learner that knows nothing: the portfolio's closed form, and the paper's set-ups."""

from typing import Any

from mf_agents.agents.origin import Origin
from mf_envs.checks import as_choice

PORTFOLIO, CROWD = "MeanVariancePortfolio-v0", "CrowdAversion-v0"
_PAPER = {
    PORTFOLIO: {"model": "closed-form", "estimator": "running-moments", "update": "stochastic-approximation"},
    CROWD: {"model": "low-rank", "estimator": "running-particles", "update": "stochastic-approximation"},
}


def default_parts(origin: Origin, preset: str | None) -> dict[str, str]:
    if preset is None:
        has_closed_form = origin.env_id == PORTFOLIO and origin.parameters["discount_rate"] == 0
        return {"model": "closed-form" if has_closed_form else "neural"}
    as_choice("preset", preset, ["paper"])
    if origin.env_id not in _PAPER:
        raise ValueError(f"The paper has set-ups for {PORTFOLIO} and {CROWD} only. Drop the preset.")
    return _PAPER[origin.env_id]


def told_settings(origin: Origin, model: Any, paper: bool) -> dict[str, Any]:
    parameters = origin.parameters
    if model == "closed-form" and origin.env_id == PORTFOLIO:
        return {"risk_aversion": parameters["risk_aversion"]}
    if model == "low-rank" and paper and origin.env_id == CROWD:
        weights = parameters["target_weight"], parameters["confinement_weight"]
        return {
            "target": parameters["target"],
            "radius": parameters["crowd_radius"],
            "terminal_weights": weights,
        }
    return {}
