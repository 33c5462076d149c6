"""The search that opens the solve of a small black box. It spends few calls, and compiles nothing.

It is plain NumPy. Each routine is a generator that yields a batch of points and is sent their values, so the
search knows nothing of workers, budgets or files. Its random numbers are its only other input: given the same
values it asks for the same points, and so a list of calls is all the state that a checkpoint needs.

It was developed, and its constants were chosen, on the fourteen problems of `experiments/bench/_costly.py`.
Those that shape a step matter little there: half or twice `_FIRST_RADIUS`, `_LEAST_SHRINKING`, `_ROOM` or
`_GAP_PRICE` changes the calls to the optimum by at most 6%, in the geometric mean over four seeds each. The
rules for restarting and for stopping have not been varied so.

In order of reading: `run`, `record`, `multistart`, `trust_region`, `subproblem`, `quadratic`, `differences`,
`edge` and `coordinates`. `traced` puts it under `jit`, and `abreast` makes several searches at once.
"""
