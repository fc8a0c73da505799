"""Exact solutions, best responses, and the score of any policy."""
