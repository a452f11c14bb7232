"""Version 1 of the Project API: our server on the wire, and our client with a server of another's."""

import base64
import json
import subprocess
import sys
from pathlib import Path

import pytest
from link_rigs import small_module, tvm_tiny_command
from test_runner import eventually, processes_working_in

from tvm_tiny import InputError, RunError, ToolchainError, micro
from tvm_tiny.micro.api_server import Handler, answer

pytestmark = pytest.mark.slow

# It echoes its transport two bytes at a time, and logs each request.
OTHER_SERVER = """
import base64, json, os, pathlib, shutil, sys
here, held = pathlib.Path(__file__).parent, b""
replies = open(int(sys.argv[sys.argv.index("--write-fd") + 1]), "w")
for line in open(int(sys.argv[sys.argv.index("--read-fd") + 1])):
    request = json.loads(line)
    method, params, reply = request["method"], request["params"], {"result": None}
    print(json.dumps([method, params, os.environ.get("LAUNCHED")]), file=open("log", "a"), flush=True)
    if method == "server_info_query":
        options = [{"name": "mode", "type": "str", "default": "plain", "choices": None, "help": "How it fails.",
                    "required": None, "optional": ["build"]},
                   {"name": "jobs", "type": "int", "default": None, "choices": None, "help": "",
                    "required": ["build"], "optional": None}]
        reply["result"] = {"protocol_version": 1, "platform_name": "other", "project_options": options,
                           "is_template": not (here / "m.tar").exists(), "model_library_format_path": ""}
    elif params.get("options", {}).get("mode") == "raise":
        reply = {"error": {"code": -32000, "message": "calling method " + method, "data": {"traceback": "no west"}}}
    elif params.get("options", {}).get("mode") == "exit":
        sys.exit(4)
    elif params.get("options", {}).get("mode") == "babble":
        request["id"] += 1
    elif method == "generate_project":
        shutil.copytree(here, params["project_dir"], ignore=shutil.ignore_patterns("log"))
        shutil.copy(params["model_library_format_path"], params["project_dir"] + "/m.tar")
    elif method == "open_transport":
        names = ["session_start_retry_timeout_sec", "session_start_timeout_sec", "session_established_timeout_sec"]
        reply["result"] = {"timeouts": dict(zip(names, [0, 0.3, 0]))}
    elif method == "write_transport":
        held += base64.b85decode(params["data"])
    elif method == "read_transport" and held:
        reply["result"], held = {"data": base64.b85encode(held[:2]).decode()}, held[2:]
    elif method == "read_transport":
        reply = {"error": {"code": -32000, "message": "IoTimeoutError", "data": None}}
    print(json.dumps({"jsonrpc": "2.0", "id": request["id"], **reply}), file=replies, flush=True)
"""


@pytest.fixture
def other_template(tmp_path):
    folder = tmp_path / "template"
    folder.mkdir()
    (folder / "microtvm_api_server.py").write_text(OTHER_SERVER)
    (folder / "launch_microtvm_api_server.sh").write_text(f'#!/bin/sh\nLAUNCHED=yes exec "{sys.executable}" -S "$@"\n')
    (folder / "launch_microtvm_api_server.sh").chmod(0o755)
    return folder


def logged(folder):
    return [json.loads(line) for line in (folder / "log").read_text().splitlines()]


def test_our_client_drives_another_server(other_template, tmp_path):
    with pytest.raises(InputError, match=r"no option 'job'.*mode, jobs"):
        micro.generate_project(other_template, small_module(), tmp_path / "p", {"job": 2})
    with pytest.raises(InputError, match="is a template"):
        micro.GeneratedProject.from_directory(other_template, {})
    project = micro.generate_project(other_template, small_module(), tmp_path / "p", {"jobs": 2})
    project.build()
    assert project.info()["platform_name"] == "other"
    assert logged(tmp_path / "p")[-1] == ["build", {"options": {"mode": "plain", "jobs": 2}}, "yes"]
    with project.transport() as transport:
        assert transport.timeouts() == (0, 0.3, 0)
        transport.write(b"\xff\x00", None)
        assert transport.read(2, 1) == b"\xff\x00"
        with pytest.raises(micro.IoTimeoutError):
            transport.read(1, 0)
    assert not processes_working_in(tmp_path)
    with pytest.raises(micro.TransportClosedError):
        transport.read(1, 0)
    # The session must not take the echo of its own greeting for a reply.
    with pytest.raises(RunError, match=r"no server answered within 0\.3"), micro.Session(project.transport()):
        pass
    assert not processes_working_in(tmp_path)
    for mode, message in [("raise", "no west"), ("exit", "ended during flash, with status 4"), ("babble", "no reply")]:
        project.options["mode"] = mode
        with pytest.raises(ToolchainError, match=message):
            project.flash()


def test_the_commands_take_any_template_and_lose_nothing(other_template, tmp_path, monkeypatch, capfd):
    def command(line):
        return tvm_tiny_command(monkeypatch, capfd, "micro", *line.split())

    monkeypatch.chdir(tmp_path)
    small_module().export("m.tar")
    template = "template --template-dir template"
    assert "mode=STR\n    How it fails. Default: plain." in command(f"create p m.tar {template} --list-options")[1]
    assert command(f"create-project p m.tar {template}")[0] == 0
    assert command(f"flash p {template} --project-option jobs=3 mode=a=b")[0] == 0
    assert logged(Path("p"))[-1][:2] == ["flash", {"options": {"mode": "a=b", "jobs": 3}}]
    Path("p/build").mkdir()
    assert command("build -f p other --project-option jobs=1")[0] == 0
    assert logged(Path("p"))[-1][0] == "build" and not Path("p/build").exists()
    assert "whole number" in command("build p jobs=many")[1]
    assert "for other, not crt" in command("build p crt")[1]

    Path("p/notes").write_text("mine")
    assert command(f"create -f p m.tar {template} mode=raise")[0] == 2
    assert Path("p/notes").exists()
    assert command(f"create -f p p/m.tar {template}")[0] == 0
    assert Path("p/m.tar").exists() and not Path("p/notes").exists()
    Path("work").mkdir()
    Path("work/notes").write_text("mine")
    assert "not a generated project" in command(f"create -f work m.tar {template}")[1]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.tar", "p", "template", "work"]


def ask(server, method, **params):
    return answer(server, json.dumps({"jsonrpc": "2.0", "id": 7, "method": method, "params": params}).encode())


def template_server(platform):
    return Handler(platform, Path(micro.get_microtvm_template_projects(platform)))


def generate(platform, folder, **options):
    archive = str(small_module("host").export(folder.with_name("m.tar")))
    paths = {"model_library_format_path": archive, "standalone_crt_dir": "", "project_dir": str(folder)}
    return ask(template_server(platform), "generate_project", **paths, options=options)


@pytest.mark.parametrize(("platform", "name"), [("crt", "host"), ("qemu", "qemu"), ("board", "board")])
def test_a_template_describes_itself(platform, name):
    info = json.loads(json.dumps(ask(template_server(platform), "server_info_query", tvm_version="0.18.0")))["result"]
    options = info.pop("project_options")
    assert info == {"protocol_version": 1, "platform_name": name, "is_template": True, "model_library_format_path": ""}
    for option in options:
        assert option.keys() == {"name", "type", "default", "choices", "help", "required", "optional"}
        assert option["required"] or option["optional"]


def test_errors_have_the_codes_of_the_protocol():
    server = template_server("crt")
    assert answer(server, b'{"id": 1}')["id"] is None
    assert answer(server, b"[")["error"]["code"] == -32600
    assert ask(server, "debug")["error"]["code"] == -32601
    for params in (
        {},
        {"n": 1, "timeout_sec": 0, "more": 1},
        {"n": "1", "timeout_sec": 0},
        {"n": -1, "timeout_sec": 0},
    ):
        assert ask(server, "read_transport", **params)["error"]["code"] == -32602
    assert ask(server, "read_transport", n=1, timeout_sec=0)["error"]["message"] == "TransportClosedError"
    error = ask(server, "build", options={})["error"]
    assert (error["code"], error["message"]) == (-32000, "calling method build")
    assert "is a template" in error["data"]["traceback"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "compiled for the host"), ({"core": "m4"}, "one of: cortex-m0"), ({"uart": "no"}, "type bool")],
)
def test_a_failed_generation_leaves_nothing(tmp_path, options, message):
    assert message in generate("qemu", tmp_path / "p", **options)["error"]["data"]["traceback"]
    assert [path.name for path in tmp_path.iterdir()] == ["m.tar"]


def test_the_transport_gives_exactly_what_is_asked_and_keeps_the_rest(tmp_path):
    assert generate("crt", tmp_path / "p") == {"jsonrpc": "2.0", "id": 7, "result": None}
    assert "exists already" in generate("crt", tmp_path / "p")["error"]["data"]["traceback"]
    server = Handler("crt", tmp_path / "p")
    assert "Build the project first" in ask(server, "flash", options={})["error"]["data"]["traceback"]
    server.build({})
    server.open_transport({})
    # The firmware announces itself in 14 bytes.
    assert base64.b85decode(server.read_transport(3, 30)["data"]) == b"\xc0\x01\x82"
    assert ask(server, "read_transport", n=12, timeout_sec=0.1)["error"]["message"] == "IoTimeoutError"
    assert len(base64.b85decode(server.read_transport(11, 0)["data"])) == 11
    server.close_transport()
    assert not processes_working_in(tmp_path)


# A client that, unlike ours, does nothing to end its server, and waits for bytes that never come.
CARELESS_CLIENT = """
import json, os, subprocess, sys
(its_input, requests), (replies, its_output) = os.pipe(), os.pipe()
command = [sys.executable, "microtvm_api_server.py", "--read-fd", str(its_input), "--write-fd", str(its_output)]
server = subprocess.Popen(command, cwd=sys.argv[1], pass_fds=(its_input, its_output))
for method, params in [("open_transport", {"options": {}}), ("read_transport", {"n": 99, "timeout_sec": None})]:
    os.write(requests, json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).encode() + b"\\n")
server.wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the test reads /proc")
def test_killing_a_client_ends_the_server_and_its_emulator(tmp_path, cortex_m_tools):
    generate("qemu", tmp_path / "p", core="cortex-m4")
    Handler("qemu", tmp_path / "p").build({})
    with subprocess.Popen([sys.executable, "-c", CARELESS_CLIENT, tmp_path / "p"]) as client:
        started = eventually(lambda: "qemu-system-arm" in processes_working_in(tmp_path))
        client.kill()
    assert started
    assert eventually(lambda: not processes_working_in(tmp_path))
