"""What a problem may ask about the other agents."""

from collections.abc import Callable

from mf_envs.definition.kernels import Periods
from mf_envs.definition.others import Others
from mf_envs.definition.pairs import PairFunction
from mf_envs.interface import Array, read_only


class Population:
    """The population of each of `N` agents, which never includes the agent itself. Hooks are handed one."""

    __slots__ = ("_mean_state", "_periods", "asked", "others")

    def __init__(self, others: Others, periods: Periods = None) -> None:
        self.others, self._periods = others, periods
        self._mean_state: Array | None = None
        self.asked: list[str] = []

    @property
    def mean_state(self) -> Array:
        """`[N, d]`."""
        self.asked.append("mean_state")
        if self._mean_state is None:
            self._mean_state = read_only(self.others.state_sum())
        return self._mean_state

    @property
    def mean_action(self) -> Array:
        """`[N, d_a]`. It is zero at the horizon, where nobody acts."""
        self.asked.append("mean_action")
        return read_only(self.others.action_sum())

    def kernel_mean(self, radius: float) -> Array:
        """`[N]`: the mean of exp(-|y - x|^2 / (2 radius^2)) over the others' states y."""
        self.asked.append("kernel_mean")
        return self.others.kernel_sum(radius, self._periods)

    def average(self, function: Callable[[Array, Array], Array]) -> Array:
        """`[N, ...]`: the mean over the others of `function(states, actions)`, which works row by row."""
        self.asked.append("average")
        return self.others.sum(function)

    def pairwise(self, function: PairFunction) -> Array:
        """`[N, ...]`: the mean over the others of `function(own_states, other_states)`.

        The two broadcast against each other, with the coordinate on the last axis, so write `own[..., 0]`.
        """
        self.asked.append("pairwise")
        return self.others.pair_sum(function)
