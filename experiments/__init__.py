"""The papers' studies and the benchmarks. Run one from the checkout as `python -m experiments.NAME`."""
