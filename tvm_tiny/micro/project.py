"""microTVM's projects: firmware that a Project API server generates, builds, flashes and talks to."""

import base64
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from tvm_tiny.errors import InputError

from .api_client import ApiClient
from .library import export_model_library_format
from .transport import TransportClosedError, TransportTimeouts

if TYPE_CHECKING:
    from tvm_tiny.module import Module

_Path = str | os.PathLike[str]
_Options = Mapping[str, Any] | None

PLATFORMS = ("crt", "qemu", "board")


def get_microtvm_template_projects(platform: str) -> str:
    """The folder of a template: "crt" for the host, "qemu" for any emulated core, or "board"."""
    if platform in ("zephyr", "arduino"):
        raise InputError(
            f"There is no {platform} template. To test on a board, use the 'board' template, with your own build "
            f"and flash commands as its options. To put a model in your firmware, export it with format={platform!r}."
        )
    if platform not in PLATFORMS:
        raise InputError(f"There is no template {platform!r}. Choose one of: {', '.join(PLATFORMS)}.")
    return str(Path(__file__).resolve().with_name("templates") / platform)


def generate_project(
    template_project_dir: _Path, module: "Module", generated_project_dir: _Path, options: _Options = None
) -> "GeneratedProject":
    """`generated_project_dir` must not exist."""
    with tempfile.TemporaryDirectory(prefix="tvm-tiny-") as folder:
        archive = export_model_library_format(module, Path(folder, "model.tar"))
        return generate_project_from_mlf(template_project_dir, generated_project_dir, archive, options)


def generate_project_from_mlf(
    template_project_dir: _Path, project_dir: _Path, mlf_path: _Path, options: _Options = None
) -> "GeneratedProject":
    with ApiClient(Path(template_project_dir)) as template:
        generate(template, Path(project_dir), Path(mlf_path), options)
    return GeneratedProject.from_directory(project_dir, options)


def generate(template: ApiClient, folder: Path, archive: Path, options: _Options) -> None:
    if not template.info["is_template"]:
        raise InputError(f"{template.folder} is a generated project. Give a template.")
    names = [option["name"] for option in template.info["project_options"]]
    if unknown := [name for name in options or {} if name not in names]:
        raise InputError(f"The template has no option {unknown[0]!r}. Its options are: {', '.join(names)}.")
    # Templates written for microTVM copy its C runtime, which our models do without.
    with tempfile.TemporaryDirectory(prefix="tvm-tiny-") as runtime:
        Path(runtime, "include").mkdir()
        Path(runtime, "src").mkdir()
        Path(runtime, "CMakeLists.txt").touch()
        template.call(
            "generate_project",
            model_library_format_path=archive.absolute(),
            standalone_crt_dir=runtime,
            project_dir=folder.absolute(),
            options=_with_defaults(options, template),
        )


class GeneratedProject:
    """`options` goes to each method of the project's server, and may be changed."""

    def __init__(self, api_client: ApiClient, options: _Options) -> None:
        if api_client.info["is_template"]:
            api_client.close()
            raise InputError(f"{api_client.folder} is a template. Generate a project from it first.")
        self._client = api_client
        self.options = _with_defaults(options, api_client)

    @classmethod
    def from_directory(cls, project_dir: _Path, options: _Options = None) -> Self:
        return cls(ApiClient(Path(project_dir)), options)

    def build(self) -> None:
        self._client.call("build", options=self.options)

    def flash(self) -> None:
        self._client.call("flash", options=self.options)

    def transport(self) -> "ProjectTransport":
        return ProjectTransport(self._client, self.options)

    def info(self) -> dict[str, Any]:
        return self._client.info


class ProjectTransport:
    """Closing it ends the project's server, which starts again if the project is used again."""

    def __init__(self, client: ApiClient, options: Mapping[str, Any]) -> None:
        self._client, self._options = client, options
        self._timeouts: TransportTimeouts | None = None
        archive = client.info.get("model_library_format_path")
        self._archive = client.folder / archive if archive else None

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def open(self) -> None:
        timeouts = self._client.call("open_transport", options=self._options)["timeouts"]
        self._timeouts = TransportTimeouts(*(timeouts[name] for name in TransportTimeouts._fields))

    def close(self) -> None:
        was_open, self._timeouts = self._timeouts is not None, None
        try:
            if was_open and self._client.is_running:
                self._client.call("close_transport")
        finally:
            self._client.close()

    def timeouts(self) -> TransportTimeouts:
        if self._timeouts is None or not self._client.is_running:
            raise TransportClosedError("The transport is not open. Open it, or start a session on it.")
        return self._timeouts

    def read(self, n: int, timeout_sec: float | None) -> bytes:
        self.timeouts()
        return base64.b85decode(self._client.call("read_transport", n=n, timeout_sec=timeout_sec)["data"])

    def write(self, data: bytes, timeout_sec: float | None) -> None:
        self.timeouts()
        self._client.call("write_transport", data=base64.b85encode(data).decode(), timeout_sec=timeout_sec)


def _with_defaults(options: _Options, client: ApiClient) -> dict[str, Any]:
    return {option["name"]: option.get("default") for option in client.info["project_options"]} | dict(options or {})
