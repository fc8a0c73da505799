"""Monte Carlo on the simulator, for solvers, scores and pictures."""
