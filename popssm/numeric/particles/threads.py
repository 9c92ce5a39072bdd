"""Fixed pieces of work, each with its own random stream, spread over threads.

NumPy releases the interpreter's lock while it draws and computes. Results come back in order, so
they do not depend on the number of threads.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """How many processors this process may use."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def in_order(
    work: Callable[[Item, np.random.Generator], Result],
    items: Iterable[Item],
    rng: np.random.Generator,
    threads: int | None,
) -> Iterator[Result]:
    """The result for each item. At most one more than `threads` is held at a time."""
    items = list(items)
    jobs = zip(items, rng.spawn(len(items)), strict=True)
    threads = min(threads or cores(), len(items))
    if threads <= 1:
        yield from (work(*job) for job in jobs)
        return
    waiting: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for job in jobs:
            waiting.append(pool.submit(work, *job))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
