"""Exact solutions of the linear-quadratic problems."""
