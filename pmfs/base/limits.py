"""Resource limits of this process."""

import resource


def raise_descriptor_limit() -> int:
    """Raises the soft RLIMIT_NOFILE to the hard limit, and returns it. Children inherit it."""
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    return hard_limit
