"""The public names and signatures are a promise. Add lines to `data/api.txt`, but never change or drop one.

`python tests/test_api.py` prints the listing of the present code.
"""

import dataclasses
import enum
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jaxal


def signature(function):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return re.sub(r"<[^<>]*>", "...", str(inspect.Signature([p for p in bare if p.name[0] != "_"])))


def describe(name, item):
    if inspect.ismodule(item):
        for member in sorted(item.__all__):
            yield from describe(f"{name}.{member}", getattr(item, member))
    elif not inspect.isclass(item):
        yield name + signature(item)
    elif issubclass(item, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in item)
    else:
        yield name + signature(item)
        fields = {field.name for field in dataclasses.fields(item)} if dataclasses.is_dataclass(item) else ()
        for member, value in sorted(vars(item).items()):
            if member[0] != "_" and member not in fields and member not in getattr(item, "_fields", ()):
                yield f"{name}.{member}" + (
                    signature(getattr(item, member)) if inspect.isroutine(value) else ""
                )


def test_the_public_interface_is_as_pinned():
    pinned = (Path(__file__).parent / "data" / "api.txt").read_text().splitlines()
    assert list(describe("jaxal", jaxal)) == pinned


def test_the_reference_names_everything_public():
    text = (Path(__file__).parent.parent / "docs" / "reference.md").read_text()
    modules = [jaxal, *filter(inspect.ismodule, (getattr(jaxal, name) for name in jaxal.__all__))]
    assert [
        name for module in modules for name in module.__all__ if not re.search(rf"\b{name}\b", text)
    ] == []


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
    print(*describe("jaxal", jaxal), sep="\n")
