"""The experiments of Wei, Yu and Yuan, arXiv:2407.04521, run again."""
