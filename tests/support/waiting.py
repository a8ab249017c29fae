"""Tests wait for a condition, never for a length of time, so that a busy machine only makes them slower."""

import time

PATIENCE_SECONDS = 240  # enough for a service to compile its kernels while its neighbours do the same


def wait_until(condition, what, seconds=PATIENCE_SECONDS, every=0.1):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {seconds} s for {what}")
        time.sleep(every)
    return value
