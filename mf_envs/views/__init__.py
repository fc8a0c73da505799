"""The single, vector and PettingZoo views of the simulator."""
