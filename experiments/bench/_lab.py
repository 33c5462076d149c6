"""Measures in fresh processes, each kept on disk as soon as it is made."""

import dataclasses
import hashlib
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from experiments.bench._measures import Record
from jaxal._backends.cpu import cores
from jaxal._base.atomic import replacing

RUNS = 30  # every time is that of so many runs


def _run(arguments: Sequence[str], environment: Mapping[str, str]) -> str:
    """The output of a Python process, in float64 and with no compilation cache by default."""
    usual = {
        "JAX_ENABLE_X64": "1",
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    return subprocess.run(
        [sys.executable, *arguments],
        env={**os.environ, **usual, **environment},
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout


def _launch(measure: str, options: Record, environment: Mapping[str, str]) -> Record:
    began = time.time()
    output = _run(["-m", "experiments.bench._measures", measure, json.dumps(options)], environment)
    return json.loads(output.splitlines()[-1]) | {"began": began, "ended": time.time()}


@dataclasses.dataclass
class Lab:
    """Where measures are made and kept.

    Attributes:
        size: "quick", "usual" or "full".
        again: Measures to make anew even if they are stored: "jaxal", "all" or None.
    """

    folder: Path
    size: str
    again: str | None
    _made: set[Path] = dataclasses.field(default_factory=set)
    _machine: Record = dataclasses.field(default_factory=dict)

    def pick(self, quick: Any, usual: Any, full: Any = None) -> Any:
        """The value for this size of benchmark; by default the full one's is the usual."""
        return {"quick": quick, "usual": usual, "full": usual if full is None else full}[self.size]

    def picture(self, name: str) -> Path:
        """Where the picture of this name goes."""
        return self.folder.parent / f"{name}.png"

    def _stored(self, name: str, options: Record, make: Callable[[], Record]) -> Record:
        identity = json.dumps([name, options], sort_keys=True)
        path = self.folder / f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.json"
        stale = self.again == "all" or (self.again == "jaxal" and name != "peer")
        if not path.exists() or (stale and path not in self._made):
            began = time.perf_counter()
            record = make()
            self.folder.mkdir(parents=True, exist_ok=True)
            with replacing(path) as file:
                file.write(json.dumps(record).encode())
            self._made.add(path)
            print(f"{time.perf_counter() - began:5.1f} s  {identity}", file=sys.stderr)
        return json.loads(path.read_text())

    def measure(self, name: str, *, x64: bool = True, on_cpu: bool = False, **options: Any) -> Record:
        """The record of one function of `_measures`. `on_cpu` hides any accelerator from it."""
        environment = {"JAX_ENABLE_X64": str(int(x64))} | ({"JAX_PLATFORMS": "cpu"} if on_cpu else {})
        identity = options | {"x64": x64} | ({"on_cpu": True} if on_cpu else {})
        return self._stored(name, identity, lambda: _launch(name, options, environment))

    def machine(self) -> Record:
        """The hardware and the versions, which are never stored: another environment may share the folder."""
        if not self._machine:
            self._machine = _launch("machine", {}, {})
        return self._machine

    def solve(
        self, problem: str | int, method: str, parameters: Record | None = None, **options: Any
    ) -> Record:
        """jaxal's record, with `cold`: the time from the start of its process to its first result."""
        options = {
            "problem": problem,
            "method": method,
            "parameters": parameters or {},
            "seeds": RUNS,
        } | options
        record = self.measure("solve", **options)
        return record | {"cold": record["done"] - record["began"]}

    def peer(
        self, name: str, problem: str, budget: int, seeds: int, *, alone: bool = False, **more: Any
    ) -> Record:
        """A peer's record, its seeds shared among a process for each core, and its times scaled to 30 runs.

        The scaling shares the work evenly among the cores, which can only favour the peer.
        """
        options = {"name": name, "problem": problem, "budget": budget, **more}
        environment = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        workers = 1 if alone else min(cores(), RUNS)
        if name != "evosax":
            environment["JAX_PLATFORMS"] = "cpu"  # these call the model from the host
        elif self.machine()["backend"] != "cpu":
            workers, seeds = 1, RUNS

        def make() -> Record:
            shares = [share.tolist() for share in np.array_split(np.arange(seeds), min(workers, seeds))]
            with ThreadPoolExecutor(len(shares)) as pool:
                parts = list(
                    pool.map(lambda own: _launch("peer", options | {"seeds": own}, environment), shares)
                )
            warm = sum(part["seconds"] for part in parts) / seeds * math.ceil(RUNS / workers)
            return {
                "x": [x for part in parts for x in part["x"]],
                "warm": warm,
                "cold": max(part["ready"] - part["began"] for part in parts) + warm,
                "compile": max(part["compile"] for part in parts),
                "process": max(part["ended"] - part["began"] for part in parts),
                "peak": sum(part["peak"] for part in parts) * workers / len(parts),
            }

        return self._stored("peer", options | {"seeds": seeds, "workers": workers}, make)

    def twice(self, problem: str, **options: Any) -> list[Record]:
        """The default method's records from two processes in turn, which share a new folder for programs."""
        options = {"problem": problem, "method": "auto", "parameters": {}, "seeds": None} | options

        def make() -> Record:
            with tempfile.TemporaryDirectory() as cache:
                environment = {"JAX_ENABLE_COMPILATION_CACHE": "1", "XDG_CACHE_HOME": cache}
                return {"processes": [_launch("solve", options, environment) for _ in range(2)]}

        return self._stored("twice", options | {"jax": self.machine()["versions"]["jax"]}, make)["processes"]
