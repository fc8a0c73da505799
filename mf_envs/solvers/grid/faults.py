"""Where a population on a mesh meets hooks that are not finite, in words that name the hook."""

import numpy as np

from mf_envs.definition.faults import check_parts
from mf_envs.interface import NotFiniteError
from mf_envs.solvers.grid.chain import Chain
from mf_envs.solvers.grid.passes import ForwardPass
from mf_envs.solvers.solution import NoSolutionError

_MAX_BROKEN = 1e-4  # the share of the population, at one step, that the mesh's own blur may put out of bounds


def check_hooks_finite(chain: Chain, played: ForwardPass, most: float = _MAX_BROKEN) -> None:
    problem = chain.problem
    for step, stage in enumerate(played.stages):
        law = np.nan_to_num(played.law(step), nan=1 / len(stage.broken))
        broken = stage.broken if stage.final else stage.broken | stage.move().broken
        if (share := law @ broken) <= most:
            continue
        at = stage.situation()
        cause = f"{type(problem).__name__}.drift(), noise() or confine() is not finite at time {at.time:g}."
        try:
            check_parts(problem, stage.parts(), at, [np.argmax(law * broken)])
        except NotFiniteError as error:
            cause = str(error)
        raise NoSolutionError(
            f"{cause} On the solver's grid {100 * share:.3g}% of the population is in such a place. confine() or "
            "action_limits() can keep it away."
        )
