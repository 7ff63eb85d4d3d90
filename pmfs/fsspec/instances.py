"""Normalizes the constructor's arguments, by which fsspec caches and pickles instances."""

import os
import weakref
from typing import Any

from fsspec.config import apply_config
from fsspec.spec import _Cached

from pmfs.library.pool import Pool

# Options that fsspec and its callers pass to any file system. Unknown options are rejected.
_GENERIC_OPTIONS = {
    "asynchronous",
    "auto_mkdir",
    "listings_expiry_time",
    "max_paths",
    "skip_instance_cache",
    "use_listings_cache",
}


class FileSystemMeta(_Cached):
    """The metaclass, which normalizes the arguments before fsspec's instance cache sees them."""

    def __init__(cls, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # fsspec's usual cache would keep every pool locked until the process ends.
        cls._cache: Any = weakref.WeakValueDictionary()

    def __call__(cls, pool: Any = None, **options: Any) -> Any:
        chained = _pop_chained_pool(options)
        if chained is not None and pool is not None:
            raise ValueError("the pool is named twice: in the URL and in the options")
        options = apply_config(cls, options)
        configured = options.pop("pool", None)
        pool = next(
            (candidate for candidate in (pool, chained, configured) if candidate is not None), None
        )
        if pool is None:
            raise ValueError('pmfs needs a pool: pass storage_options={"pool": PATH}')
        options["read_only"] = bool(options.get("read_only"))
        if (snapshot := options.pop("snapshot", None)) is not None:
            options["snapshot"] = os.fsdecode(snapshot)
        if unknown := options.keys() - _GENERIC_OPTIONS - {"read_only", "snapshot"}:
            known_options = "pool, read_only and snapshot"
            raise TypeError(f"pmfs has no option {min(unknown)!r}; it takes {known_options}")
        if isinstance(pool, Pool):
            # The cache key uses repr, which is equal for two `Pool` objects of one path.
            options["opening"] = id(pool)
        else:
            pool = os.path.realpath(os.fsdecode(pool))
        instance = create_unopened(cls, {"pool": pool, **dict(sorted(options.items()))})
        instance._get_tree().exists("/")
        return instance


def create_unopened(cls: FileSystemMeta, options: dict[str, Any]) -> Any:
    """Returns an instance that opens its pool on first use, because an error during unpickling
    would terminate a worker."""
    return _Cached.__call__(cls, **options)


def _pop_chained_pool(options: dict[str, Any]) -> Any:
    """Removes the options that fsspec derives from `pmfs://name::POOL`, and returns POOL."""
    options.pop("target_options", None)
    protocol = options.pop("target_protocol", "file")
    if protocol not in ("file", "local"):
        raise ValueError(f"a pool must be a local file or device, and cannot be on {protocol!r}")
    return options.pop("fo", None)
