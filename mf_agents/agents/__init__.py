"""The agents that users hold: a learner, its environment and its run folder together."""
