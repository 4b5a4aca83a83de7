"""Compiled code that outlives its process."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def keep_compiled(folder: str | os.PathLike[str] | None = None) -> Path:
    """Store all that JAX compiles from now on, so that the next process need not compile it.

    Call it at the top of a script. Nothing is ever deleted from the folder, and you may empty it
    at any time.

    Args:
        folder: Where to keep the code. It is made if it is missing, for this user alone. The
            default is `dqme` in `$XDG_CACHE_HOME`, or else in `~/.cache`.

    Returns:
        The folder.

    Raises:
        ValueError: If another user could write to the folder, and so have their code run.
    """
    if folder is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "dqme")
    path = Path(folder).expanduser().resolve()
    if path.exists() and not path.is_dir():
        raise ValueError(f"folder is {str(path)!r}, which is a file.")
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid") and (path.stat().st_uid != os.getuid() or path.stat().st_mode & 0o022):
        raise ValueError(
            f"Another user can write to the folder {str(path)!r}, and JAX would run the code in "
            "it. Name a new folder, or close this one with `chmod go-w`."
        )
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    # JAX would skip what took less than a second, which is nearly all of a short script.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # It looks at these settings only once, at the first compilation.
    compilation_cache.reset_cache()
    return path
