"""jaxal beside SciPy, Ipopt, pygmo, nlopt, pymoo and evosax, and its own scaling, as Markdown and a picture.

It needs the `bench` extra and a quiet machine. Each measure runs in a fresh process and is kept in the output
folder, so an interrupted run resumes. To fit in about 12 minutes on two cores, the peers make fewer runs, and
the slow ones get every third problem and a smaller budget; the tables say so.
"""

from experiments._study import command_line
from experiments.bench import _calls, _comparison, _devices, _scaling
from experiments.bench._lab import Lab
from jaxal._backends.cpu import cores
from jaxal._base.names import unknown

SECTIONS = {
    "calls": _calls.calls,
    "slsqp": _comparison.slsqp,
    "peers": _comparison.peers,
    "control": _comparison.control,
    "costly": _comparison.costly,
    "fronts": _comparison.fronts,
    "genetic": _comparison.genetic,
    "cmaes": _comparison.cmaes,
    "sharing": _scaling.sharing,
    "limit": _scaling.limit,
    "growth": _scaling.growth,
    "large": _scaling.large,
    "float32": _scaling.float32,
    "devices": _devices.devices,
}


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all that apply)")
    parser.add_argument(
        "--full", action="store_true", help="30 runs, 23 problems and one budget for all: hours"
    )
    parser.add_argument("--again", choices=("jaxal", "all"), help="make these measures anew, though stored")
    options = parser.parse_args()
    for name in set(options.sections) - SECTIONS.keys():
        parser.error(unknown("section", name, SECTIONS))
    lab = Lab(
        options.output / "bench",
        "quick" if options.quick else "full" if options.full else "usual",
        options.again,
    )
    machine = lab.machine()
    devices = "" if machine["backend"] == "cpu" else f", and {', '.join(machine['devices'])}"
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    print(f"# Benchmark\n\n{cores()} cores of {machine['processor']}{devices}. {versions}.\n")
    if options.quick:
        print("Quick mode only shows that the benchmark works: its figures mean nothing.\n")
    usual = [name for name in SECTIONS if name != "devices" or machine["backend"] != "cpu"]
    for name in options.sections or usual:
        SECTIONS[name](lab)


if __name__ == "__main__":
    main()
