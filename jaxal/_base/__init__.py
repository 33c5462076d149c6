"""Arrays, pytrees and text, with no word of optimisation."""
