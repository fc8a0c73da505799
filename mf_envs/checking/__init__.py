"""Mistakes in a problem of the user's own: `check_problem`, and the checks when one is registered or made."""
