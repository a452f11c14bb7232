"""Stand-ins for what a user of host-driven testing has: a model, a serial line and the command line."""

import contextlib
import functools
import os
import select
import subprocess
import sys
import threading
import tty
import types
from pathlib import Path

import onnxruntime
import pytest
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny import cli, micro
from tvm_tiny.micro.process import Tethered


@functools.cache
def small_model(seed=0):
    """From `x:0` [1, 8] and `bias` [1, 4] to `scores` and `sum`, with its samples."""
    b = Builder(seed=seed, samples=4)
    total = b.Add(
        b.MatMul(b.float_input(1, 8, name="x:0"), b.normal(8, 4)), b.float_input(1, 4, name="bias"), name="sum"
    )
    return b.model(b.Softmax(total, name="scores"), total), b.samples


@functools.cache
def small_module(target="cortex-m7", seed=0, **options):
    return tvm_tiny.compile(small_model(seed)[0], target, **options)


def reference(sample):
    return onnxruntime.InferenceSession(small_model()[0].SerializeToString()).run(None, sample)


@contextlib.contextmanager
def serial_line(command, to_device=bytes, to_host=bytes):
    """The name of a pseudo-terminal that leads to a process. Each function may change what passes its way."""
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    child = Tethered(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    device_in, device_out = child.process.stdin.fileno(), child.process.stdout.fileno()

    def relay():
        with contextlib.suppress(BrokenPipeError):
            while True:
                ready = select.select([ours, device_out], [], [])[0]
                if ours in ready:
                    os.write(device_in, to_device(os.read(ours, 65536)))
                if device_out in ready:
                    if not (data := os.read(device_out, 65536)):
                        return
                    os.write(ours, to_host(data))

    def relay_then_unplug():
        relay()
        os.close(ours)

    thread = threading.Thread(target=relay_then_unplug, daemon=True)
    thread.start()
    with child.process:
        try:
            yield os.ttyname(theirs)
        finally:
            child.stop()
            thread.join(10)
            os.close(theirs)


def direct_transport(server, options):
    """To a server in this process, since each one started apart takes seconds to import TVM."""
    client = types.SimpleNamespace(
        folder=Path(),
        info=server.server_info_query(""),
        is_running=True,
        call=lambda method, **params: getattr(server, method)(**params),
        close=lambda: None,
    )
    return micro.GeneratedProject(client, options).transport()


def tvm_tiny_command(monkeypatch, capfd, *arguments):
    """The exit status, and all that was printed."""
    monkeypatch.setattr(sys, "argv", ["tvm-tiny", *map(str, arguments)])
    with pytest.raises(SystemExit) as ending:
        cli.main()
    return ending.value.code, "".join(capfd.readouterr())
