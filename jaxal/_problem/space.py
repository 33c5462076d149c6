"""The box and its grids, over one flat vector."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal._base.pytree import namespace

# A side with no bound is sampled up to this many times the size of the first guess, or of 1,
_FIRST_RADIUS = 10
# and up to this many times as far from it as the best point. Below e, a variable that does not matter and is
# drawn uniformly shrinks the box more often than it widens it.
_GROWTH = 2
_EDGE = 0.9  # of the box's radius: a point beyond it may have been stopped by the box
_FARTHEST = 1000  # times `far`: no point lies beyond, so that all stay finite


def far(dtype: np.dtype) -> float:
    """The size at which a variable has diverged: Ipopt's 1e20, or in float32 one that can be squared."""
    return 1e20 if dtype == np.float64 else 1e15


def _narrow(lower: Any, upper: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """Round bounds inwards, since float32's 0.1 is above 0.1; to the nearest if no number lies between."""

    def inward(bound: Any, direction: int) -> Any:
        near = bound.astype(dtype)
        if namespace(bound) is not np:
            return near
        return np.where(
            direction * (near - bound) < 0, np.nextafter(near, dtype.type(direction * np.inf)), near
        )

    xp, low, high = namespace(lower, upper), inward(lower, 1), inward(upper, -1)
    return xp.where(low <= high, low, lower.astype(dtype)), xp.where(low <= high, high, upper.astype(dtype))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """Where points may lie, in the user's units.

    Attributes:
        lower, upper: The box, shape (n,). Both ends of a variable with a grid are on that grid. A part always
            sees finite numbers: where a variable has no bound, these end the range that is being sampled.
        step: Each variable's grid spacing; 0 for a continuous one.
        has_grid: Whether any variable may have a grid. Known when compiling.
    """

    lower: Array
    upper: Array
    step: Array
    has_grid: bool = dataclasses.field(metadata={"static": True})
    _is_open: bool = dataclasses.field(default=False, metadata={"static": True})  # may a bound be infinite?
    _whole: "Space | None" = None  # the problem's space, if this is a finite window on it
    _unit: Array | None = None  # each variable's least size, if not 1; see `units`
    _off: Array | None = None  # the value at which each is off, if any may be a switch; see `switches`

    @classmethod
    def _of(cls, lower: Any, upper: Any, integer: Any, step: Any, dtype: np.dtype) -> Self:
        """Shrink flat bounds to the outermost numbers of `dtype`, and grid points, inside them."""
        lower, upper = _narrow(lower, upper, dtype)
        step = step.astype(dtype)
        is_open = namespace(lower, upper) is not np or not (np.isfinite(lower) & np.isfinite(upper)).all()
        if namespace(integer, step) is np and not (integer.any() or step.any()):
            return cls(lower, upper, step, has_grid=False, _is_open=is_open)
        xp = namespace(lower, upper, integer, step)
        step = xp.where(integer & (step == 0), xp.ones_like(step), step)
        lower = xp.where(integer, xp.ceil(lower), lower)
        upper = xp.where(integer, xp.floor(upper), upper)
        spacing = xp.where(step > 0, step, xp.ones_like(step))
        # 0.3 / 0.1 is just below 3, yet 0.3 is meant to be on that grid.
        origin, end = (xp.where(xp.isfinite(bound), bound, 0) for bound in (lower, upper))
        slack = 4 * np.finfo(lower.dtype).eps * (abs(origin) + abs(end)) / spacing
        count = xp.floor((end - origin) / spacing + xp.where(integer, 0, xp.minimum(slack, 0.01)))
        upper = xp.where((step > 0) & xp.isfinite(upper), xp.minimum(origin + count * step, upper), upper)
        return cls(lower, upper, step, has_grid=True, _is_open=is_open)

    def _window(self, centre: Any, best: Any) -> "Space":
        """A finite part of the space, around a first guess and the `best` point. It keeps finite bounds."""
        if not self._is_open:
            return self
        xp = namespace(self, centre, best)
        radius = xp.maximum(_FIRST_RADIUS * self._sizes(centre, xp), _GROWTH * abs(best - centre))
        radius = xp.maximum(radius, _FIRST_RADIUS * self.step)
        lower, upper = (
            xp.where(xp.isfinite(bound), bound, self._snap(centre + side * radius, xp))
            for bound, side in ((self.lower, -1), (self.upper, 1))
        )
        return dataclasses.replace(self, lower=lower, upper=upper, _is_open=False, _whole=self)

    def _is_at_edge(self, centre: Array, x: Array) -> Array:
        """Whether `x` is near an end of this window that is no bound."""
        lower, upper = self._bounds
        below = (lower < self.lower) & (x - centre < _EDGE * (self.lower - centre))
        return jnp.any(below | ((upper > self.upper) & (x - centre > _EDGE * (self.upper - centre))))

    def _has_diverged(self, x: Any, xp: Any = jnp) -> Any:
        """Whether `x` is `far` out on a side with no bound."""
        (lower, upper), size = self._bounds, far(self.dtype)
        return xp.any(((x <= -size) & xp.isinf(lower)) | ((x >= size) & xp.isinf(upper)))

    @property
    def _bounds(self) -> tuple[Array, Array]:
        """The problem's own lower and upper bounds, which may be infinite."""
        whole = self._whole or self
        return whole.lower, whole.upper

    @property
    def _origin(self) -> Array:
        """Where the grids begin: at the lower bound, or at 0 if there is none."""
        whole = self._whole or self
        if not whole._is_open:
            return whole.lower
        xp = namespace(whole)
        return xp.where(xp.isfinite(whole.lower), whole.lower, 0)

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.lower.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The precision of the run."""
        return self.lower.dtype

    @property
    def width(self) -> Array:
        """`upper - lower`; 0 for a fixed variable."""
        return self.upper - self.lower

    def _sizes(self, x: Any, xp: Any = jnp) -> Any:
        """Each variable's magnitude at `x`, or its unit if that is more."""
        return xp.maximum(xp.abs(x), 1 if self._unit is None else self._unit)

    def _scales(self, x: Any, xp: Any = jnp) -> Any:
        """Each variable's scale at `x`. A bound such as 1e6 often stands for "large", no more."""
        return xp.minimum((self._whole or self).width, 10 * self._sizes(x, xp))

    def _inside(self, x: Array) -> Array:
        """`x` in the box and just off its bounds, where roots and logarithms have no finite slope."""
        eps = jnp.finfo(x.dtype).eps
        inset = jnp.minimum(jnp.maximum(eps**0.85 * self._scales(x), 2 * eps * jnp.abs(x)), self.width / 2)
        lower, upper = self._bounds
        return jnp.clip(x, lower + inset, upper - inset)

    def clip(self, x: Array) -> Array:
        """The nearest points within the problem's bounds. A NaN coordinate goes to `lower`."""
        if self._whole is not None:
            limit = _FARTHEST * far(self.dtype)
            lower = jnp.where(jnp.isinf(self._whole.lower), -limit, self._whole.lower)
            upper = jnp.where(jnp.isinf(self._whole.upper), limit, self._whole.upper)
            lower, upper, first = (jnp.broadcast_to(bound, x.shape) for bound in (lower, upper, self.lower))
            return jnp.where(jnp.isnan(x), first, jnp.clip(x, lower, upper))
        lower, upper = (jnp.broadcast_to(bound, x.shape) for bound in (self.lower, self.upper))
        return jnp.where(x > lower, jnp.where(x < upper, x, upper), lower)

    def project(self, x: Array) -> Array:
        """The nearest points within the problem's bounds that are on the grids."""
        return self.clip(self._snap(x, jnp))

    def _snap(self, x: Any, xp: Any) -> Any:
        if not self.has_grid:
            return x
        origin, step = (xp.broadcast_to(array, x.shape) for array in (self._origin, self.step))
        return xp.where(step > 0, origin + xp.round((x - origin) / xp.where(step > 0, step, 1)) * step, x)

    def _confine(self, x: Array) -> Array:
        """The nearest points of this window. A closed space leaves that to `project`."""
        if self._whole is None:
            return x
        return jnp.clip(x, jnp.broadcast_to(self.lower, x.shape), jnp.broadcast_to(self.upper, x.shape))

    def sample(self, draws: Array) -> Array:
        """Turn uniform draws of shape (..., n) into uniform points, each grid value as likely as another."""
        lower, span = self.lower - self.step / 2, self.width + self.step
        shape = draws.shape
        return self.clip(
            jnp.broadcast_to(lower, shape) + draws.astype(self.dtype) * jnp.broadcast_to(span, shape)
        )


def scattered(space: Space, count: int) -> np.ndarray:
    """Points all over the box, on its grids."""
    lower, upper, step = (np.asarray(array)[None] for array in (space.lower, space.upper, space.step))
    offsets = np.random.default_rng(0).random((count, space.size)) * (upper - lower)
    offsets = np.where(step > 0, np.round(offsets / np.where(step > 0, step, 1)) * step, offsets)
    return np.clip((lower + offsets).astype(space.dtype), lower, upper)
