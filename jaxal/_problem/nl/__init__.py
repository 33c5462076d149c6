"""AMPL's `.nl` files, as D. M. Gay's "Writing .nl Files" describes them.

`records` and `header` know the bytes, `segments` and `expressions` the grammar. They fill a `graph`, which
`stages` evaluates, and `model` states the whole in jaxal's terms, with rows for its `ordered_sets` and its
`complementarity`.
"""
