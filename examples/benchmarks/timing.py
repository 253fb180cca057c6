"""The clock of the benchmarks that count the building of a model."""

import time


def timed(call):
    """The least CPU time of two calls, and the answer."""
    times = []
    for _ in range(2):
        began, answer = time.process_time(), call()
        times.append(time.process_time() - began)
    return min(times), answer
