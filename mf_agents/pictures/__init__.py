"""Pictures of agents and of reference solutions. Each function returns a Matplotlib figure, and writes nothing.

The names in `__all__` are the public interface.
"""

from mf_agents.pictures.density import plot_density
from mf_agents.pictures.learning import plot_learning, plot_parameters
from mf_agents.pictures.lineup import Subject
from mf_agents.pictures.maps import plot_policy, plot_value
from mf_agents.pictures.paths import plot_paths
from mf_agents.pictures.rewards import plot_reward_parts

__all__ = [
    "Subject",
    "plot_density",
    "plot_learning",
    "plot_parameters",
    "plot_paths",
    "plot_policy",
    "plot_reward_parts",
    "plot_value",
]
