"""Ask and tell: the opening search of a black box, for someone who makes the calls.

All that was asked and told is a `journal`, which its `file` keeps. The search is never stored: `replay` takes
a new one through the journal. `loop` is the front door.
"""
