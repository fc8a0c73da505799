"""The solver of the crowd in the plane."""
