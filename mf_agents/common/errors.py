"""The ways in which training stops early, or a run cannot be opened or written."""


class RunError(ValueError):
    """A run folder is missing, damaged, too new, in use, or another run's."""


class DivergenceError(RuntimeError):
    """Training blew up. The agent keeps its last good parameters."""


class Interrupted(Exception):
    """A signal stopped training after a whole round, and the checkpoint is written."""

    def __init__(self, message: str, signal_number: int = 2) -> None:
        super().__init__(message)
        self.signal_number = signal_number
