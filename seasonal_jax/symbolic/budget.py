"""Give up on algebra that takes too long. Whether SymPy will finish cannot be told beforehand."""

import itertools
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")


class _Expired(BaseException):
    """Not an `Exception`, which SymPy might catch."""


def within(
    seconds: float, work: Callable[[*Arguments], Result], *arguments: *Arguments
) -> Result | None:
    """`work(*arguments)`, or None if it needs more processor time than this or too deep a stack.

    The work runs in a thread of its own under a trace function that watches the clock. Unlike a
    signal that works on every platform and in notebooks, and it leaves debuggers alone.
    """

    def watched() -> Result | None:
        deadline, calls = time.thread_time() + seconds, itertools.count()

        def watch(*_: object) -> None:
            if next(calls) % 128 == 0 and time.thread_time() > deadline:
                raise _Expired

        sys.settrace(watch)
        try:
            return work(*arguments)
        except (_Expired, RecursionError):
            return None
        finally:
            sys.settrace(None)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(watched).result()
