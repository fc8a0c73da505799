"""Run folders: their configuration, their checkpoint and who may write them."""
