"""The containers that results, checkpoints and tables are written in."""
