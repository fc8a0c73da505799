"""The two parts of an agent that `pickle` and `copy.deepcopy` cannot take as they are: its learner and its env."""

import io

import cloudpickle
from gymnasium.vector import AsyncVectorEnv

from mf_agents.common.environments import LockstepEnv
from mf_agents.common.learner import State
from mf_agents.runs.checkpoint import read_state, write_state


def pack_state(state: State) -> bytes:
    file = io.BytesIO()
    write_state(file, state)
    return file.getvalue()


def unpack_state(packed: bytes) -> State:
    return read_state(io.BytesIO(packed))


def pack_env(lockstep: LockstepEnv | None) -> bytes | None:
    """None for an environment that owns processes or files. The copy can act without it."""
    if lockstep is None or "RecordVideo" in lockstep.wrappers.names:
        return None
    if isinstance(getattr(lockstep.env, "unwrapped", None), AsyncVectorEnv):
        return None
    try:
        return cloudpickle.dumps(lockstep.env)  # Gymnasium's wrappers hold local functions
    except Exception:  # a user's wrapper may hold anything
        return None


def unpack_env(packed: bytes | None) -> LockstepEnv | None:
    return None if packed is None else LockstepEnv(cloudpickle.loads(packed))
