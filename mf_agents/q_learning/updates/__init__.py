"""Ways to move parameters towards the martingale conditions."""
