import time


def until(condition, seconds=30.0, what=""):
    """The first true result of `condition`. The limit is generous: it catches hangs, and times nothing."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting: {what() if callable(what) else what}"
        time.sleep(0.02)
    return result
