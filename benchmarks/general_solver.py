"""The general solver on the built-in problems, each taken for a user's own, on one thread and with an empty cache."""

from collections.abc import Iterator

from raw import Row
from timing import in_new_process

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
        seconds = {"game_seconds": game, "planner_seconds": planner, "score_seconds": scoring}
        errors = {"stated_error": stated, "from_exact": miss[0] if miss else None, "scored": [gain, noise]}
        yield {"problem": env_id, "state_dim": problem.state_dim, "peak_gb": memory} | seconds | errors
