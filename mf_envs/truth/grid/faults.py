"""Where a population on a mesh meets hooks that are not finite, in words that name the hook."""

import numpy as np

from mf_envs.interface import NotFiniteError
from mf_envs.problems.faults import check_parts
from mf_envs.truth.grid.chain import Chain
from mf_envs.truth.grid.passes import Play
from mf_envs.truth.solution import NoSolutionError

_MAX_BROKEN = 1e-4  # the share of the population, at one step, that the mesh's own blur may put out of bounds


def check_hooks_finite(chain: Chain, played: Play, most: float = _MAX_BROKEN) -> None:
    problem = chain.problem
    for step, stage in enumerate(played.stages):
        law = np.nan_to_num(played.law(step), nan=1 / len(stage.broken))
        broken = stage.broken if stage.final else stage.broken | stage.move().broken
        if (share := law @ broken) <= most:
            continue
        cell, time = [np.argmax(law * broken)], chain.times[step]
        cause = f"{type(problem).__name__}.drift(), noise() or confine() is not finite at time {time:g}."
        try:
            parts = {name: part[cell] for name, part in stage.parts().items()}
            if stage.final:
                check_parts(problem, "terminal_rewards", parts, time, chain.mesh.states.points[cell])
            else:
                check_parts(problem, "reward_rates", parts, time, chain.states[cell], chain.actions[cell])
        except NotFiniteError as error:
            cause = str(error)
        raise NoSolutionError(
            f"{cause} On the solver's grid {100 * share:.3g}% of the population is in such a place. confine() or "
            "action_limits() can keep it away."
        )
