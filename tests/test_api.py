"""The public names and signatures are a promise. Add lines to `data/api.txt`, but never change or drop one.

`python tests/test_api.py` prints the listing of the present code.
"""

import dataclasses
import enum
import importlib.metadata
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jaxal
from jaxal._asktell.loop import Trial
from jaxal._driver.progress import Progress
from jaxal._result.constraints import Constraint
from jaxal._result.front import Front
from jaxal._result.remarks import Failures
from jaxal._result.result import Runs
from jaxal._result.summary import Summary
from jaxal._run.evaluation import History
from jaxal._sweep import Sweep
from jaxal.methods._explanation import Decision, Explanation

# Users get these without naming them.
RETURNED = [
    Runs,
    Summary,
    Constraint,
    Failures,
    History,
    Sweep,
    Progress,
    Explanation,
    Decision,
    Front,
    Trial,
]
KINDS = (jaxal.parts.Outer, jaxal.parts.Population, jaxal.parts.Local)
TUNABLE = (
    jaxal.outer.Scaled,
    jaxal.population.CMAES,
    jaxal.population.DifferentialEvolution,
    jaxal.local.SQP,
    jaxal.local.InteriorPoint,
)


def signature(function):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    if function in TUNABLE:
        bare = [p.replace(default=p.empty) for p in bare]
    return re.sub(r"<[^<>]*>", "...", str(inspect.Signature([p for p in bare if p.name[0] != "_"])))


def describe(name, item):
    if inspect.ismodule(item):
        for member in sorted(item.__all__):
            yield from describe(f"{name}.{member}", getattr(item, member))
    elif not inspect.isclass(item):
        yield name + signature(item)
    elif issubclass(item, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in item)
    elif issubclass(item, KINDS) and item not in KINDS:
        yield name + signature(item)
    else:
        yield name + signature(item)
        fields = {field.name for field in dataclasses.fields(item)} if dataclasses.is_dataclass(item) else ()
        for member, value in sorted(vars(item).items()):
            if member[0] != "_" and member not in fields and member not in getattr(item, "_fields", ()):
                yield f"{name}.{member}" + (
                    signature(getattr(item, member)) if inspect.isroutine(value) else ""
                )


def listing():
    return [line for item in (jaxal, *RETURNED) for line in describe(item.__name__, item)]


def test_the_public_interface_is_as_pinned():
    pinned = (Path(__file__).parent / "data" / "api.txt").read_text().splitlines()
    assert listing() == pinned


def test_the_reference_names_everything_public():
    text = (Path(__file__).parent.parent / "docs" / "reference.md").read_text()
    modules = [jaxal, *filter(inspect.ismodule, (getattr(jaxal, name) for name in jaxal.__all__))]
    assert [
        name for module in modules for name in module.__all__ if not re.search(rf"\b{name}\b", text)
    ] == []


def test_the_version_is_the_installed_one():
    assert jaxal.__version__ == importlib.metadata.version("jaxal")


def test_importing_is_lean_and_changes_no_option():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxal
assert dict(jax.config.values) == before
print(*sorted({"optax", "rich", "matplotlib", "scipy.optimize", "loky"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""


if __name__ == "__main__":
    print(*listing(), sep="\n")
