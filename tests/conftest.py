import signal

import pytest


@pytest.fixture
def ctrl_c():
    """A function that presses Ctrl-C, which a test run in the background would otherwise ignore."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)
