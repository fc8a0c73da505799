"""The reward, regret and exploitability of any policy."""
