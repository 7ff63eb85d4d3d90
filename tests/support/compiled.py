"""Makes the steps of compiled code visible to `sys.settrace` and `sys.setprofile`.

Compiled code runs a signal handler only in the interpreted functions that it calls, and lets
another thread run only there and in the engine's calls.
"""

import inspect

from pmfs.engine.calls import EngineCalls
from pmfs.engine.engine import Engine


def wrap_engine_calls(monkeypatch):
    """Makes an interpreted function begin before and after each compiled call of the engine."""

    def pass_result(result):
        return result

    def wrap_method(method):
        return lambda *arguments, **options: pass_result(method(*arguments, **options))

    for name, method in vars(EngineCalls).items():
        if inspect.ismethoddescriptor(method) and not name.startswith("_"):
            monkeypatch.setattr(Engine, name, wrap_method(method))


def is_engine_wrapper(code):
    return code.co_filename == __file__
