"""jaxal beside its peers: `python -m experiments.bench`."""
