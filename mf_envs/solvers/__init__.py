"""Reference solutions: Nash equilibria, social optima and best responses."""
