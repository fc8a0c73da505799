"""Pictures of agents and of true solutions. Each function returns a Matplotlib figure, and writes nothing.

The names in `__all__` are the public interface.
"""

from mf_agents.pictures.density import plot_density
from mf_agents.pictures.learning import plot_learning, plot_parameters
from mf_agents.pictures.paths import plot_paths
from mf_agents.pictures.policy import plot_policy
from mf_agents.pictures.rewards import plot_reward_parts
from mf_agents.pictures.scene import Subject

__all__ = [
    "Subject",
    "plot_density",
    "plot_learning",
    "plot_parameters",
    "plot_paths",
    "plot_policy",
    "plot_reward_parts",
]
