"""JAX's global options, which the command may set though the library may not."""

import jax

from jaxal._base import compilation_cache


def configure() -> None:
    """Turn on float64, and the persistent compilation cache if it has a folder to write to."""
    jax.config.update("jax_enable_x64", True)
    chosen = jax.config.values.get("jax_compilation_cache_dir") or compilation_cache.own_folder()
    jax.config.update("jax_compilation_cache_dir", chosen and str(chosen))
    # By default JAX keeps only what took a second to compile, which is much of a short run.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.drop_broken_entries()
