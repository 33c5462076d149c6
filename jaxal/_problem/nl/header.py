"""The ten lines of counts that open a file."""

from typing import NamedTuple

from jaxal._problem.nl.records import Text, unsupported

FUNCTIONS, LOGICAL = "imported functions", "logical constraints"

_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}  # by the header's kind of arithmetic: not stated, or IEEE either way
_LONGEST_LINE = 6  # counts; a writer may leave out a line's last ones, which are then 0
_MOST_DIGITS = 18  # any such count fits in 64 bits
_WITH_TOLERANCE = 3  # as the second option


class Header(NamedTuple):
    """What the segments must hold. Nothing is allocated by these counts, since they may lie.

    Attributes:
        byte_order: That of the binary form, for `struct`; None for the text form.
        options: AMPL's own, which it wants back with the solution.
        tolerance: AMPL's vbtol, which follows the options if they say so, and goes back with them.
        defined: The number of defined variables, which are numbered after the true ones.
        nonzeros: The entries of all J segments, and of all G segments.
        name_lengths: The longest name of a row, and of a variable; 0 if the file was written without names.
        integers, binaries: The variables that take whole numbers, and those of them that are 0 or 1.
    """

    byte_order: str | None
    options: tuple[int, ...]
    tolerance: float | None
    variables: int
    constraints: int
    objectives: int
    defined: int
    nonzeros: dict[str, int]
    name_lengths: tuple[int, ...]
    integers: tuple[range, ...]
    binaries: range


def read_header(text: Text) -> Header:
    """Read the header, and refuse at once what it announces and jaxal lacks."""
    form = text.key()
    if form not in ("g", "b"):
        text.fail("this is no .nl file, which begins with g or b; AMPL writes one with `write gmodel;`")
    words = text.words()
    count = _counts(text, words[:1], 0)[0]
    options = tuple(_counts(text, words[1 : 1 + count], count)[:count])
    tolerance = _tolerance(text, words[1 + count :]) if options[1:2] == (_WITH_TOLERANCE,) else None

    def line(least: int) -> list[int]:
        return _counts(text, text.words(), least)

    variables, constraints, objectives, _, _, logical, *_ = line(3)
    if logical:
        unsupported(text, LOGICAL)
    if not variables:
        text.fail("the model has no variable")
    line(2)  # nonlinear rows and complementarities, which the segments show
    line(2)  # network constraints, which are rows like any other
    in_constraints, in_objectives, in_both, *_ = line(2)
    _, functions, arithmetic, *_ = line(2)
    if functions:
        unsupported(text, FUNCTIONS)
    if form == "b" and arithmetic not in _BYTE_ORDERS:
        unsupported(text, "binary numbers other than IEEE's; write the text form")

    # Variables are sorted into blocks: nonlinear in both constraints and objectives, in constraints alone, in
    # objectives alone, and linear. Each block ends with its integers, and in the last binaries come first.
    binary, integer, *nonlinear = line(2)[:5]
    ends = (in_both, in_constraints, max(in_constraints, in_objectives), variables)
    integers = tuple(range(end - n, end) for end, n in zip(ends, (*nonlinear, binary + integer), strict=True))
    if any(block.start < start for block, start in zip(integers, (0, *ends), strict=False)):
        text.fail(f"the counts of nonlinear and discrete variables do not fit {variables} variables")
    binaries = integers[-1][:binary]

    nonzeros = dict(zip("JG", line(2), strict=False))
    name_lengths = tuple(line(2)[:2])
    defined = sum(line(3))
    return Header(
        byte_order=_BYTE_ORDERS[arithmetic] if form == "b" else None,
        options=options,
        tolerance=tolerance,
        variables=variables,
        constraints=constraints,
        objectives=objectives,
        defined=defined,
        nonzeros=nonzeros,
        name_lengths=name_lengths,
        integers=integers,
        binaries=binaries,
    )


def _tolerance(text: Text, words: list[bytes]) -> float:
    try:
        return float(words[0]) if words else 0.0
    except ValueError:
        text.fail("expected a number after the options")


def _counts(text: Text, words: list[bytes], least: int) -> list[int]:
    if len(words) < least or not all(word.isdigit() and len(word) <= _MOST_DIGITS for word in words):
        text.fail(f"expected {max(least, 1)} or more counts in this line of the header")
    return [*map(int, words), *[0] * _LONGEST_LINE]
