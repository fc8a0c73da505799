"""Whole jobs: train, compare, reproduce, and their tables and figures."""
