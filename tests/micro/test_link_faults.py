"""Each way in which a serial link or its device can fail, through a pseudo-terminal."""

import contextlib
import itertools
import subprocess
import time

import numpy as np
import pytest
from hypothesis import given, strategies
from link_rigs import serial_line
from test_runner import program

from tvm_tiny.errors import InputError, RunError
from tvm_tiny.interface.program import Tensor
from tvm_tiny.micro import frames
from tvm_tiny.micro.boards import BOARDS
from tvm_tiny.micro.build import build
from tvm_tiny.micro.channels import SerialChannel
from tvm_tiny.micro.device import Device
from tvm_tiny.micro.protocol import Kind
from tvm_tiny.micro.runner import execute, execute_on_port
from tvm_tiny.micro.toolchain import BuildOptions, find_emulator

pytestmark = pytest.mark.slow

# The count of runs shows a sample that ran twice or not at all.
COUNTING = "static int32_t runs; for (int i = 0; i < 4; ++i) y[i] = x[i] + runs; ++runs;"
FAULT, RESET, HANG = 1, 2, 3
TROUBLE = f"""
    if (x[0] == {FAULT}) __builtin_trap();
    if (x[0] == {RESET}) {{ *(volatile uint32_t*)0xE000ED0C = 0x05FA0004; for (;;) arena[0] = 1; }}
    if (x[0] == {HANG}) for (;;) arena[0] = 1;
"""
HOST, BOARD = program("host", COUNTING), program("cortex-m4", TROUBLE + COUNTING)
# Full of the delimiter and the escape.
SAMPLES = np.random.default_rng(0).choice(np.uint8([0xC0, 0xDB, 0xDC, 0xDD, 7]), (1000, 16)).view(np.int32)
EXPECTED = SAMPLES + np.arange(1000, dtype=np.int32)[:, None]


@pytest.fixture(scope="module")
def host_firmware(tmp_path_factory):
    return [build(HOST, BuildOptions(), tmp_path_factory.mktemp("host"))]


@pytest.fixture(scope="module")
def uart_firmware(tmp_path_factory):
    arguments = BOARDS[BOARD.core.board].emulator_arguments(uart=True, count_instructions=False)
    return [find_emulator(), *arguments, build(BOARD, BuildOptions(), tmp_path_factory.mktemp("uart"), uart=True)]


def run_on(port, samples=3, model=HOST):
    return execute_on_port(model, [SAMPLES[:samples]], port, 115200).outputs[0]


def on_turns(turns, change):
    """Changes only some of the chunks that pass. `changed` lists them."""
    count = itertools.count()

    def tamper(data):
        if next(count) not in turns:
            return data
        tamper.changed.append(data)
        return change(data)

    tamper.changed = []
    return tamper


DAMAGE = {
    "a flipped bit": lambda data: data[:-7] + bytes([data[-7] ^ 4]) + data[-6:],
    "a lost frame": lambda data: b"",
    "a lost half": lambda data: data[: len(data) // 2],
    "a repeated frame": lambda data: data + data,
}


@pytest.mark.parametrize("direction", ["to_device", "to_host"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_link_recovers_and_runs_each_sample_once(host_firmware, direction, damage):
    # These turns fall on the greeting, on a LOAD and on a RUN.
    tamper = on_turns({0, 4, 5, 8, 10}, DAMAGE[damage])
    with serial_line(host_firmware, **{direction: tamper}) as port:
        np.testing.assert_array_equal(run_on(port, 8), EXPECTED[:8])
    assert len(tamper.changed) == 5


def test_noise_before_the_first_frame_is_skipped_at_both_ends(uart_firmware):
    noise = b"boot loader 1.0\r\n" + np.random.default_rng(1).bytes(1000) + bytes(600) + b"\xdb"
    to_device, to_host = (on_turns({0}, lambda data: noise + data) for _ in range(2))
    with serial_line(uart_firmware, to_device, to_host) as port:
        np.testing.assert_array_equal(run_on(port, 30, BOARD), EXPECTED[:30])


def test_a_thousand_inferences_in_one_connection_lose_nothing(host_firmware):
    with serial_line(host_firmware) as port:
        np.testing.assert_array_equal(run_on(port, 1000), EXPECTED)
    np.testing.assert_array_equal(execute(BOARD, [SAMPLES]).outputs[0], EXPECTED)


@pytest.mark.parametrize(
    ("trouble", "message"), [(FAULT, "faulted on an undefined instruction at 0x"), (RESET, "the device reset")]
)
def test_a_hard_fault_or_a_reset_is_named_and_the_connection_then_works(uart_firmware, trouble, message):
    with serial_line(uart_firmware) as port, contextlib.closing(SerialChannel(port, 115200)) as channel:
        device = Device(channel, "the board")
        with pytest.raises(RunError, match=f"Sample 1 failed on the board: .*{message}"):
            device.run([np.int32([[9] * 4, [trouble] * 4])], 2)
        np.testing.assert_array_equal(device.run([SAMPLES[:2]], 2).outputs[0], EXPECTED[:2])


def test_a_reset_shows_even_if_its_announcement_is_lost(host_firmware):
    # A server that never heard the greeting is one that has just started.
    run = frames.encode(Kind.RUN, 5, bytes(20))
    answers = frames.FrameReader().feed(subprocess.run(host_firmware, input=run, capture_output=True).stdout)
    assert [(frame.kind, frame.sequence) for frame in answers] == [(Kind.STARTED, 0), (Kind.STARTED, 5)]


def test_a_hung_model_is_an_error_in_time(uart_firmware, monkeypatch):
    with serial_line(uart_firmware) as port, contextlib.closing(SerialChannel(port, 115200)) as channel:
        device = Device(channel, "the board")
        monkeypatch.setenv("TVM_TINY_TIMEOUT", "0.5")
        start = time.monotonic()
        with pytest.raises(RunError, match=r"did not finish within 0\.5 seconds.*hung"):
            device.run([np.int32([[HANG] * 4])], 1)
        assert time.monotonic() - start < 5


@pytest.mark.parametrize(
    ("to_host", "message"),
    [
        (lambda data: b"", r"Cannot connect to /dev/.*no server answered within 1 seconds.*the device\.$"),
        (lambda data: bytes(byte ^ 0x55 for byte in data), "no sound frame: check the baud rate"),
        (on_turns(range(4, 999), lambda data: b""), r"Sample \d failed .* within 1 seconds"),
        (lambda data: frames.encode(Kind.REFUSED, 0, b"", version=2), "speaks version 2 of the protocol"),
    ],
    ids=["silent", "garbled", "falls silent", "newer"],
)
def test_a_device_that_cannot_be_understood_is_an_error_in_time(host_firmware, monkeypatch, to_host, message):
    monkeypatch.setenv("TVM_TINY_TIMEOUT", "1")
    with serial_line(host_firmware, to_host=to_host) as port, pytest.raises(RunError, match=message):
        run_on(port)


def test_an_unplugged_device():
    line = serial_line(["/bin/sh", "-c", "read line"], to_device=lambda data: b"\n")
    with line as port, pytest.raises(RunError, match="serial port was lost"):
        run_on(port)


def test_firmware_of_another_model_is_refused_though_its_shapes_match(host_firmware):
    with serial_line(host_firmware) as port:
        with pytest.raises(InputError, match="built from another model"):
            run_on(port, model=program("host", COUNTING.replace("+ runs", "- runs")))
        with pytest.raises(InputError, match="-DTVM_TINY_PROFILE"):
            execute_on_port(HOST, [SAMPLES[:1]], port, 115200, profile=True)
        np.testing.assert_array_equal(run_on(port), EXPECTED[:3])


def test_a_port_that_cannot_be_used(tmp_path):
    with pytest.raises(InputError, match="cannot be opened"):
        run_on(tmp_path / "absent")
    with pytest.raises(InputError, match="baud rate"):
        execute_on_port(HOST, [SAMPLES], tmp_path / "absent", 0)


def test_the_server_refuses_what_does_not_fit_its_model(host_firmware):
    def offset(place, size):
        return place.to_bytes(4, "little") + bytes(size)

    bad = [
        frames.encode(Kind.LOAD, 2, offset(0, 17)),
        frames.encode(Kind.LOAD, 2, offset(4, 4)),
        frames.encode(Kind.RUN, 2, offset(0, 15)),
        frames.encode(Kind.RUN, 3, offset(0, 16)),
        frames.encode(Kind.RUN, 2, b""),
        frames.encode(99, 2, offset(0, 0)),
        frames.encode(Kind.HELLO, 2, b"", version=2),
    ]
    too_long, beyond = frames.encode(Kind.LOAD, 2, bytes(40000)), frames.encode(Kind.READ_OUTPUTS, 2, offset(99, 0))
    requests = b"".join([frames.encode(Kind.HELLO, 1, b""), *bad, too_long, beyond])
    answers = frames.FrameReader().feed(subprocess.run(host_firmware, input=requests, capture_output=True).stdout)
    assert [frame.kind for frame in answers] == [Kind.STARTED, Kind.REPLY, *[Kind.REFUSED] * len(bad), Kind.REPLY]
    assert answers[-1].payload == b""


@pytest.mark.parametrize("core", ["host", "cortex-m4"])
def test_tensors_that_straddle_frames(core):
    sizes = (32767, 1, 0, 65536)
    inputs, outputs = ([Tensor(f"{c}{i}", f"{c}{i}", (n,), "int8") for i, n in enumerate(sizes)] for c in "ab")
    body = "".join(f"for (int i = 0; i < {n}; ++i) b{k}[i] = ~a{k}[i];" for k, n in enumerate(sizes))
    arrays = [np.random.default_rng(n).integers(-128, 128, (5, n), np.int8) for n in sizes]
    for array, result in zip(
        arrays, execute(program(core, body, tuple(inputs), tuple(outputs)), arrays).outputs, strict=True
    ):
        np.testing.assert_array_equal(result, ~array)


@given(
    strategies.lists(strategies.sampled_from(b"\xc0\xdb\xdc\xdd\x01"), max_size=30), strategies.sampled_from([1, 400])
)
def test_a_reader_never_asks_for_more_than_the_frame_holds(values, repeats):
    payload = bytes(values) * repeats
    stream, reader, found = frames.encode(Kind.REPLY, 0xC0DB, payload), frames.FrameReader(), []
    while stream:
        due = reader.bytes_due()
        assert due <= len(stream)
        found += reader.feed(stream[:due])
        stream = stream[due:]
    assert found == [(frames.VERSION, Kind.REPLY, 0xC0DB, payload)]
