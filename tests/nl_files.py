"""Small `.nl` files, in the text and the binary form."""

import re
import struct

HEADER = """\
g3 1 1 0\t# problem
 {variables} {constraints} {objectives} 0 0 {logical}
 {nonlinear_rows} 0 {complementarity} 0
 0 0
 {nonlinear}
 0 {functions} 0 1
 {discrete}
 {nonzeros}
 {name_lengths}
 {defined} 0 0 0 0
"""
COUNTS = {"constraints": 0, "objectives": 1, "logical": 0, "complementarity": 0, "functions": 0, "defined": 0}
COUNTS |= {"nonlinear_rows": 0, "nonlinear": "0 0 0", "discrete": "0 0 0 0 0", "nonzeros": "0 0"}
COUNTS |= {"name_lengths": "12 12"}


def text(segments, variables, **counts):
    """A file of these segments, whose lines are parted by commas. A real number must have a point."""
    lines = "".join(f"{line.strip()}\n" for line in segments.split(",") if line.strip())
    return HEADER.format(variables=variables, **COUNTS | counts) + lines


def objective(expression, variables=2):
    """A file with only this objective, whose lines are parted by spaces."""
    return text(f"O0 0, {expression.replace(' ', ',')}, b" + ", 0 -9. 9." * variables, variables)


def binary(file, order="<"):
    """The same file in the binary form."""
    lines = file.splitlines()
    lines[0], lines[5] = "b" + lines[0][1:], f" 0 0 {' <>'.index(order)} 1"
    data, bounds = "".join(f"{line}\n" for line in lines[:10]).encode(), False
    for line in lines[10:]:
        if line[0].isalpha():
            bounds = line in ("r", "b")
        key = line[0] if bounds or line[0].isalpha() else ""
        data += key.encode()
        for word in line[len(key) :].split():
            if re.fullmatch(r"-?\d+", word):
                data += struct.pack(order + ("h" if key == "s" else "i"), int(word))
            elif word.isalpha():
                data += struct.pack(order + "i", len(word)) + word.encode()
            else:
                data += struct.pack(order + "d", float(word))
    return data


# With d = 2 x1 + x0 x2, maximise d^2 - 3 + x3 subject to -1 <= sin(d) + x4 <= 2, x0 + x1 <= 3, exp(x2) >= 1,
# x3 - x4 = 5 and a free row. x2 and x4 are integers, and x3 is binary.
EVERYTHING = text(
    """
    S0 1 priority, 2 7, S5 1 scale, 0 0.5,
    V5 1 0, 1 2., o2, v0, v2,
    C0, o41, v5, C1, n0., C2, o44, v2, C3, s0, C4, o43, v0,
    O0 1, o54, 3, o5, v5, n2., l-1, s-2,
    d1, 0 1., x2, 0 0.5, 2 1.,
    r, 0 -1. 2., 1 3., 2 1., 4 5., 3,
    b, 1 1., 4 2., 2 0., 3, 0 -1e20 1e30,
    k4, 1, 2, 2, 3,
    J0 1, 4 1., J1 2, 0 1., 1 1., J3 2, 3 1., 4 -1.,
    G0 1, 3 1.
    """,
    variables=5,
    constraints=5,
    defined=1,
    nonlinear="3 3 3",
    discrete="1 1 1 0 0",
    nonzeros="5 1",
)
