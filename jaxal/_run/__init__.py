"""One run: the evaluation of points, the protocols of the parts, and the loop."""
