"""From a problem to a result: the loop, the recovery from a stall, the cache, many starts and the write-back."""
