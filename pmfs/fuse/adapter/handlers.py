"""Confines an exception in a handler to the request that caused it."""

import functools
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, Protocol

from pyfuse3 import FUSEError

from pmfs.base.messages import get_reply_errno


class _Handlers(Protocol):
    prepare_retry: Callable[[OSError], bool]


def handler[Owner: _Handlers, **Arguments, Result](
    function: Callable[Concatenate[Owner, Arguments], Result],
) -> Callable[Concatenate[Owner, Arguments], Coroutine[Any, Any, Result]]:
    """Decorates a synchronous method as a pyfuse3 handler, and converts its exceptions to
    FUSEError.

    Any other exception would end pyfuse3's loop. If `prepare_retry` accepts an error, the
    handler calls `function` once more.
    """

    @functools.wraps(function)
    async def handle_request(
        self: Owner, /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        try:
            try:
                return function(self, *args, **kwargs)
            except OSError as error:
                if not self.prepare_retry(error):
                    raise
            return function(self, *args, **kwargs)
        except Exception as error:
            raise FUSEError(get_reply_errno(error, function.__name__)) from None

    return handle_request
