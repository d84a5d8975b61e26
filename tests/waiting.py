import time

import psutil

LONGEST_WAIT_S = 600
"""It only keeps a broken test from hanging, and allows for compiling the kernels on a busy machine."""


def wait_for(condition, pump=lambda: time.sleep(0.01)):
    deadline = time.monotonic() + LONGEST_WAIT_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        pump()
    return value


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_for_the_end_of(processes):
    assert processes
    wait_for(lambda: not any(is_alive(process.pid) for process in processes))
