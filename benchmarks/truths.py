"""The general solver on the built-in problems, each taken for a user's own, on one thread and with an empty cache."""

from collections.abc import Iterator

from timing import Row, in_new_process

from mf_envs.definition.common import LinearQuadraticProblem
from mf_envs.registry import BUILT_IN, make_problem
from mf_envs.solvers.choice import MAX_COORDINATES

CODE = """
import os, tempfile, time
import mf_envs
from mf_envs.registry import problem_class

def timed(function, *arguments):
    began = time.perf_counter()
    result = function(*arguments)
    print(time.perf_counter() - began)
    return result

with tempfile.TemporaryDirectory() as cache:
    os.environ["MF_ENVS_CACHE"] = cache
    mf_envs.register("Own-v0", type("Own", (problem_class("{env_id}"),), {{}}))
    found = [timed(mf_envs.solve, "Own-v0", objective) for objective in ("mfg", "mfc")]
    score = timed(mf_envs.evaluate, "Own-v0", found[0].policy)
    print(max(ours.exploitability_error for ours in found), score.exploitability, score.exploitability_stderr)"""
AGAINST_EXACT = """
    pairs = [(ours, mf_envs.solve("{env_id}", ours.objective)) for ours in found]
    print(max(abs(getattr(a, name) - getattr(b, name)) for a, b in pairs for name in ("reward", "exploitability")))"""


def measure() -> Iterator[Row]:
    for env_id in BUILT_IN:
        if (problem := make_problem(env_id)).state_dim + problem.action_dim > MAX_COORDINATES:
            continue
        has_exact = isinstance(problem, LinearQuadraticProblem)
        code = CODE + AGAINST_EXACT if has_exact else CODE
        game, planner, scoring, stated, gain, noise, *miss, memory = in_new_process(code.format(env_id=env_id))
        name, line = env_id.removesuffix("-v0"), problem.state_dim == 1
        yield f"{name}: seconds for the game", game, "about 30" if line else "about 300"
        yield f"{name}: seconds for the planner", planner, "about 30" if line else "about 300"
        yield f"{name}: seconds to score the game's policy", scoring, "about 10" if line else ""
        yield f"{name}: peak GB", memory, "< 4"
        yield f"{name}: stated error", stated, ""
        if has_exact:
            yield f"{name}: distance from the exact solver", miss[0], "<= 0.003"
        yield f"{name}: the game's scored exploitability", gain, f"0 ± {noise:.2g}"
