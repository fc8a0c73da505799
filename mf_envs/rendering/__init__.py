"""Axes for a problem's states, and the frames of `render()`. Only this package imports Matplotlib."""
