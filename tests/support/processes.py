import os
import socket
import subprocess
import sys
import time

# `python -m jaxlte`, with Ctrl-C restored: a background job inherits an order to ignore it.
_COMMAND = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("jaxlte", run_name="__main__")
"""


def python(code, *arguments, **environment):
    """Run `code` in a new interpreter and return what it prints."""
    result = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def start_command(*arguments, setup="", **environment):
    return subprocess.Popen(
        [sys.executable, "-c", setup + _COMMAND, *map(str, arguments)],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def wait_for_checkpoints(folder, count, *processes):
    wait_for(lambda: len(list(folder.glob("checkpoints/*.npz"))) >= count, *processes)


def wait_for(condition, *processes):
    deadline = time.monotonic() + 300
    while not condition():
        for process in processes:
            assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def loopback_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"
