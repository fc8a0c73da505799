"""Stable-Baselines3 on the same environments, with the same objective."""
