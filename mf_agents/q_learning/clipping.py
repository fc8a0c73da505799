"""A tally of the training actions that the limits clipped. The theory assumes that there are none."""

from dataclasses import dataclass

from mf_envs.interface import Array


@dataclass
class Clipping:
    actions: int = 0
    clipped: int = 0
    last_round: int = 0

    def add(self, drawn: Array, applied: Array, round_index: int) -> dict[str, float]:
        """Count one round's actions, and return the figures for the whole run so far."""
        clipped = int((drawn != applied).any(axis=-1).sum())
        self.actions, self.clipped = self.actions + drawn[..., 0].size, self.clipped + clipped
        self.last_round = round_index if clipped else self.last_round
        return {"clipped_share": self.clipped / self.actions, "last_clipped_round": self.last_round}
