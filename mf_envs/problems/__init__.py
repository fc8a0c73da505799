"""The Problem interface, and one file a problem."""
