"""Models of the value J and the q-function."""
