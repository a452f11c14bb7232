"""`Module.run` and `Module.generate` on decoders whose logits the test chooses."""

import subprocess

import numpy as np
import pytest
from link_rigs import serial_line
from table_decoder import table_module, table_program
from test_link_faults import DAMAGE, on_turns
from text_models import END, byte_tokenizer, word_tokenizer

import tvm_tiny
from tvm_tiny import InputError, RunError
from tvm_tiny.micro import frames
from tvm_tiny.micro.binding import Layout, binding_source
from tvm_tiny.micro.build import SERVER_HEADERS, SERVER_SOURCES, runtime_file
from tvm_tiny.micro.protocol import VERDICT, Kind
from tvm_tiny.micro.toolchain import compiler_command

ROWS = np.random.default_rng(0).normal(size=(5, 9000)).astype("float32")  # a row takes two frames
STORY = "Hi: né 猫 🐈!"
BEYOND = END + 1  # an id that the model has and the tokenizer lacks


@pytest.fixture(scope="module")
def module():
    return table_module(ROWS, "token + position * tokens[0]", context=8)


def reciting(folder, tokens, tokenizer=byte_tokenizer, context=32):
    """Whatever the prompt, the likeliest token at each position is that of `tokens`."""
    rows = np.eye(BEYOND + 1)[tokens[1:]] * 6
    return table_module(rows, "position", context=context, tokenizer=tokenizer(folder / "tokenizer.json"))


@pytest.fixture(scope="module")
def teller(tmp_path_factory):
    return reciting(tmp_path_factory.mktemp("teller"), [*STORY.encode(), END, *b"ab", BEYOND, *b"cd"])


def test_run_gives_each_position_its_logits_from_an_empty_cache(module, tmp_path):
    ids = np.random.default_rng(1).integers(0, 9000, (3, 1, 8))
    expected = ROWS[(ids + np.arange(8) * ids[..., :1]) % 5]
    np.savez(tmp_path / "x.npz", input_ids=ids, attention_mask=np.ones_like(ids), position_ids=ids * 0 + np.arange(8))
    for samples in (ids, ids[:, 0], tmp_path / "x.npz", [{"input_ids": row} for row in ids]):
        np.testing.assert_array_equal(module.run(samples), expected, strict=True)
    for sample in (ids[1, :, :3], ids[1, 0, :3].tolist()):
        np.testing.assert_array_equal(module.run(sample), expected[1, :, :3], strict=True)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ([1] * 9, "9 tokens, but the context holds 8"),
        ([], r"shape \[0\]"),
        ([1, 9000], "9000 is outside the model's vocabulary"),
        ([-1], "-1 is outside"),
        ([1.5], "whole numbers"),
        ([[1, 2], [3]], "do not form an array"),
        ([{"input_ids": [1, 2]}, {"input_ids": [3]}], "one length at a time"),
        (np.ones((2, 2, 2), int), r"shape \[2, 2, 2\]"),
        ({"x": [1]}, "lack 'input_ids'"),
        ({"input_ids": [1, 0], "attention_mask": [1, 0]}, "without padding"),
        ({"input_ids": [1], "past": [1]}, "Leave 'past' out"),
        ("once upon a time", "without a tokenizer"),
    ],
)
def test_run_refuses(module, samples, message):
    with pytest.raises(InputError, match=message):
        module.run(samples)


@pytest.mark.parametrize(
    ("prompt", "options", "count", "reason"),
    [
        ([4, 7], {}, 6, "context_full"),
        ([4, 7], {"max_tokens": 6}, 6, "max_tokens"),
        ([4, 7], {"max_tokens": 7}, 6, "context_full"),
        (np.array([[4, 7]]), {"max_tokens": 0}, 0, "max_tokens"),
        ([1] * 8, {}, 0, "context_full"),
        ([4, 7], {"stop_tokens": set(ROWS.argmax(1).tolist())}, 0, "end_of_text"),
    ],
)
def test_greedy_generation_follows_run_and_says_why_it_stopped(module, prompt, options, count, reason):
    generation = module.generate(prompt, **options)
    assert generation.stop_reason is None
    tokens = tuple(generation)
    assert (len(tokens), generation.stop_reason, generation.tokens) == (count, reason, tokens)
    likeliest = module.run(generation.prompt_tokens + tokens)[0].argmax(-1)
    assert tuple(likeliest[-count - 1 : -1]) == tokens
    with pytest.raises(InputError, match="no tokenizer"):
        _ = generation.text


@pytest.mark.parametrize(
    ("prompt", "options", "message"),
    [
        ([], {}, "prompt is empty"),
        ("text", {}, "without a tokenizer"),
        (b"text", {}, "Cannot read the prompt"),
        (None, {}, "Cannot read the prompt"),
        ([[1], [2]], {}, "one sequence"),
        ([1] * 9, {}, "context holds 8"),
        ([2**40], {}, "outside the model's vocabulary"),
        ([1], {"stop_tokens": "."}, "Cannot read the stop tokens"),
        *(([1], {"temperature": value}, "temperature") for value in (-1, np.nan, np.inf, 1e39, "hot")),
        *(([1], {name: value}, name) for name in ("top_k", "seed", "max_tokens") for value in (-1, 1.5, 2**32)),
    ],
)
def test_generate_refuses_when_it_is_called(module, prompt, options, message):
    with pytest.raises(InputError, match=message):
        module.generate(prompt, **options)


def test_characters_that_span_tokens_arrive_whole(teller):
    generation = teller.generate("Hi:")
    assert generation.prompt_tokens == tuple(b"Hi:")
    assert list(generation) == list(STORY[3:])
    assert (generation.text, generation.stop_reason) == (STORY[3:], "end_of_text")
    assert "".join(teller.generate("Hi:", max_tokens=7)) == " né \ufffd"
    assert "".join(teller.generate("Hi:", max_tokens=20, stop_tokens=[])) == STORY[3:] + "ab\ufffdcd"


def test_a_prompt_of_ids_streams_ids_and_an_empty_one_starts_a_text(teller):
    generation = teller.generate(list(STORY.encode()[:9]))  # it ends within the cat
    assert bytes(generation) == STORY.encode()[9:] and generation.text == "猫 🐈!"
    generation = teller.generate()
    assert (generation.prompt_tokens, "".join(generation)) == ((END,), STORY[1:])


def test_the_first_piece_joins_the_prompt_as_the_tokenizer_would(tmp_path):
    module = reciting(tmp_path, [1, 4, 2, 5, 6, 7, 10], word_tokenizer)
    assert list(module.generate("Play", max_tokens=4)) == [" some", " jazz", "y", "."]


def test_a_decoder_runs_text_and_reports_too_much(teller):
    np.testing.assert_array_equal(teller.run("né?"), teller.run(list("né?".encode())), strict=True)
    with pytest.raises(InputError, match="prompt is too long: it has more tokens than the 32 of the model's context"):
        teller.generate("x" * 33)
    with pytest.raises(InputError, match="not valid Unicode"):
        teller.generate("\udcff")


@pytest.fixture(scope="module")
def firmware(teller, tmp_path_factory):
    """With the smallest frames, and a small buffer for text."""
    folder, program = tmp_path_factory.mktemp("firmware"), teller._program
    files = {name.split("/")[-1]: text.encode() for name, text in program.files.items()}
    files |= {name: runtime_file(name) for name in (*SERVER_HEADERS, *SERVER_SOURCES, "port_host.c")}
    files["binding.c"] = binding_source(program, Layout(16), 0).encode()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-DTVM_TINY_FRAME_BYTES=32"]
    command = [*compiler_command(program.core), *flags, "-DTVM_TINY_TEXT_BYTES=60"]
    subprocess.run([*command, *(name for name in files if name.endswith(".c"))], cwd=folder, check=True)
    return [folder / "a.out"]


@pytest.mark.parametrize("direction", ["to_device", "to_host"])
def test_a_lossy_port_draws_each_token_once(teller, firmware, direction):
    prompt, options = "<|endoftext|>" * 3 + "a long prompt", {"temperature": 1.0, "seed": 5, "stop_tokens": []}
    tamper = on_turns({18, 21, 26, 29, 33}, DAMAGE["a lost frame"])
    with serial_line(firmware, **{direction: tamper}) as port:
        on_port, here = teller.generate(prompt, port=port, **options), teller.generate(prompt, **options)
        assert list(on_port) == list(here) and on_port.tokens == here.tokens and len(here.tokens) == 16
    assert len(tamper.changed) == 5


def test_a_port_is_freed_by_leaving_early_and_outlives_errors(teller, module, firmware):
    with serial_line(firmware) as port:
        with teller.generate("Hi", port=port) as generation:
            assert next(generation) == ":"
        assert generation.stop_reason is None and list(generation) == []
        assert next(teller.generate("Hi", port=port)) == ":"
        with pytest.raises(InputError, match="TVM_TINY_TEXT_BYTES"):
            teller.generate("x" * 61, port=port)
        with pytest.raises(InputError, match="built from another model"):
            module.generate([1], port=port)
        np.testing.assert_array_equal(teller.run([1, 2], port=port), teller.run([1, 2]))


def test_the_server_survives_calls_that_are_malformed_or_out_of_order(firmware):
    cases = [
        (3, b"", 9),
        (6, b"", 0),
        (8, b"", 0),
        (1, bytes(11), 64),
        (2, bytes(5), 64),
        (7, bytes(1), 64),
        (99, b"", 64),
    ]
    requests = [frames.encode(Kind.HELLO, 0, b"")]
    requests += [frames.encode(Kind.CALL, i, bytes([op, 0, 0, 0]) + data) for i, (op, data, _) in enumerate(cases, 1)]
    printed = subprocess.run(firmware, input=b"".join(requests), capture_output=True).stdout
    statuses = [VERDICT.unpack_from(frame.payload)[1] for frame in frames.FrameReader().feed(printed)[2:]]
    assert statuses == [status for _, _, status in cases]


def test_a_write_past_the_cache_is_caught():
    program = table_program(ROWS[:, :4], "((char*)(cache + 1))[8] = 0")
    with pytest.raises(RunError, match=r"Position 0 of sample 0 .* past the end of its cache"):
        tvm_tiny.Module(program, None).run([1])
