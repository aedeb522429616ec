"""The per-user folder that holds CmdStan and compiled code. It never holds data."""

import os
from pathlib import Path

from platformdirs import user_cache_path


def cache_dir() -> Path:
    """Return the cache folder, which may not exist yet. `FEDSTAN_CACHE` overrides the platform's usual place."""
    chosen = os.environ.get("FEDSTAN_CACHE")
    return Path(chosen).expanduser().absolute() if chosen else user_cache_path("fedstan", appauthor=False)
