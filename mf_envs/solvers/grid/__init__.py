"""The solver for any small problem. It reads the problem through its hooks alone."""
