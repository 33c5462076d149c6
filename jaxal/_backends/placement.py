"""The devices that a call uses, and the sharing of runs among the hosts of `jax.distributed`."""

import contextlib
import functools
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, Self, TypeVar

import jax
import numpy as np

from jaxal._base.pytree import transformed
from jaxal._problem.model import Model

P = ParamSpec("P")
T = TypeVar("T")


def without_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """A front door that, called from Python, sets aside the caller's mesh: it places its own programs."""

    @functools.wraps(function)
    def call(*given: P.args, **named: P.kwargs) -> T:
        with contextlib.nullcontext() if transformed() else jax.set_mesh(None):
            return function(*given, **named)

    return call


def on_automatic_axes(function: Callable[..., T], model: Model) -> Callable[..., T]:
    """`function`, sharded by the compiler: on a mesh's explicit axes each operation would have to say how."""
    if (axes := jax.sharding.get_abstract_mesh().explicit_axes) and not model.explicit:
        return jax.sharding.auto_axes(function, axes=axes, out_sharding=jax.P())
    return function


def chosen(devices: Any) -> tuple[Any, ...]:
    """The argument `devices` as a tuple, which is empty for None."""
    if devices is None:
        return ()
    if isinstance(devices, numbers.Integral) and not isinstance(devices, bool):
        local = jax.local_devices()
        if not 1 <= int(devices) <= len(local):
            raise ValueError(
                f"devices is {devices}; give a count from 1 to the {len(local)} that JAX has here"
            )
        return tuple(local[: int(devices)])
    listed = tuple(np.ravel(np.asarray(devices, object)))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be a count, or devices such as jax.devices(), not {devices!r}")
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise ValueError(f"devices must be distinct and of one platform, not {devices!r}")
    return listed


def _of_all_hosts(arrays: Any) -> Any:
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(arrays)


class Site(NamedTuple):
    """Where this process computes.

    Attributes:
        devices: Its own devices.
        by_core: Whether they are one CPU, whose cores each run a seed alone.
        host, hosts: Its number among the processes that share the runs, and their count.
    """

    devices: tuple[Any, ...]
    by_core: bool
    host: int = 0
    hosts: int = 1

    @classmethod
    def of(cls, devices: Any) -> Self:
        """The site for the argument `devices`."""
        listed = chosen(devices)
        if not listed:
            default = jax.default_device.value
            local = [default] if isinstance(default, jax.Device) else jax.local_devices(backend=default)
            by_core = local[0].platform == "cpu"
            return cls(tuple(local[:1] if by_core else local), by_core)
        host, hosts = jax.process_index(), {device.process_index for device in listed}
        if hosts == {host}:
            return cls(listed, by_core=False)
        if len(hosts) < jax.process_count():
            raise ValueError("devices must be all of this host, or some of every host, such as jax.devices()")
        own = tuple(device for device in listed if device.process_index == host)
        return cls(own, len(own) == 1 and own[0].platform == "cpu", host, len(hosts))

    @classmethod
    def of_cores(cls) -> Self | None:
        """The host's cores, unless JAX has no CPU backend or the caller has set a default device."""
        with contextlib.suppress(RuntimeError):
            if jax.default_device.value is None:
                return cls(tuple(jax.local_devices(backend="cpu")[:1]), by_core=True)
        return None

    def share(self, seeds: np.ndarray) -> slice:
        """The runs of this host."""
        if self.hosts > 1:
            # The hosts also connect here, while they are in step: they may finish far apart.
            checksum = np.array(
                [len(seeds), np.dot(seeds, np.arange(1, len(seeds) + 1, dtype=np.uint32))], np.uint32
            )
            if np.any(_of_all_hosts(checksum) != checksum):
                raise ValueError("seeds differs between the hosts; make the same call on each")
        return slice(self.host, None, self.hosts)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """A block that raises on every host if it does on one, so that none waits for ever in `gather`."""
        try:
            yield
        except BaseException:
            self._failed_hosts(failed=True)
            raise
        if failed := self._failed_hosts(failed=False):
            raise RuntimeError(f"the solve raised an exception on host {failed[0]}; see its output")

    def _failed_hosts(self, *, failed: bool) -> list[int]:
        return np.flatnonzero(_of_all_hosts(np.array(failed))).tolist() if self.hosts > 1 else []

    def gather(self, buffers: list[np.ndarray], runs: int) -> list[np.ndarray]:
        """The rows of all runs, from the rows of each host's share."""
        if self.hosts == 1:
            return buffers
        longest = -(-runs // self.hosts)
        shares = _of_all_hosts([np.resize(b, (longest, *b.shape[1:])) for b in buffers])
        return [np.swapaxes(rows, 0, 1).reshape(-1, *rows.shape[2:])[:runs] for rows in shares]
