"""`tvm-tiny micro create | build | flash`, in the syntax of `tvmc micro`."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from tvm_tiny.errors import InputError
from tvm_tiny.micro.api_client import SERVER_SCRIPT, ApiClient
from tvm_tiny.micro.project import PLATFORMS, GeneratedProject, generate, get_microtvm_template_projects

micro_app = typer.Typer(help="Generate, build and flash firmware for host-driven testing.", no_args_is_help=True)

_PLATFORM_HELP = f"One of: {', '.join(PLATFORMS)}; or template, with --template-dir."
_BOOLEANS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}

Folder = Annotated[Path, typer.Argument(help="The project's folder.", readable=False)]
KnownPlatform = Annotated[str | None, typer.Argument(help="May be left out, since a project knows its platform.")]
MoreOptions = Annotated[list[str] | None, typer.Argument(metavar="[NAME=VALUE]...", help="More project options.")]
ProjectOptions = Annotated[
    list[str] | None, typer.Option("--project-option", metavar="NAME=VALUE", help="An option of the project.")
]
TemplateFolder = Annotated[Path | None, typer.Option("--template-dir", "-d", help="Any Project API template.")]
ListOptions = Annotated[bool, typer.Option("--list-options", help="Print the project's options, and stop.")]


@micro_app.command("create")
@micro_app.command("create-project", hidden=True)
def create_command(
    project_dir: Folder,
    archive: Annotated[Path, typer.Argument(help="What compile wrote.", readable=False)],
    platform: Annotated[str, typer.Argument(help=_PLATFORM_HELP)],
    more: MoreOptions = None,
    project_option: ProjectOptions = None,
    template_dir: TemplateFolder = None,
    list_options: ListOptions = False,
    force: Annotated[bool, typer.Option("--force", "-f", help="Replace a project in that folder.")] = False,
) -> None:
    """Generate a project from a compiled model."""
    if (platform == "template") != (template_dir is not None):
        raise InputError("The platform `template` and --template-dir go together. Give both, or neither.")
    with ApiClient(template_dir or Path(get_microtvm_template_projects(platform))) as template:
        if list_options:
            return _print_options(template)
        options = parse_options(template, [*(project_option or []), *(more or [])])
        if force and project_dir.exists():
            with _replacing(project_dir, template.folder, archive) as moved_archive:
                generate(template, project_dir, moved_archive, options)
        else:
            generate(template, project_dir, archive, options)
    print(f"Wrote {project_dir}")


@micro_app.command("build")
def build_command(
    project_dir: Folder,
    platform: KnownPlatform = None,
    more: MoreOptions = None,
    project_option: ProjectOptions = None,
    template_dir: TemplateFolder = None,
    list_options: ListOptions = False,
    force: Annotated[bool, typer.Option("--force", "-f", help="First remove the project's build folder.")] = False,
) -> None:
    """Build a project's firmware."""
    with ApiClient(project_dir) as client:
        if list_options:
            return _print_options(client)
        project = _project(client, platform, [*(project_option or []), *(more or [])])
        if force and (project_dir / "build").is_dir():
            shutil.rmtree(project_dir / "build")
        project.build()
    print(f"Built {project_dir}")


@micro_app.command("flash")
def flash_command(
    project_dir: Folder,
    platform: KnownPlatform = None,
    more: MoreOptions = None,
    project_option: ProjectOptions = None,
    template_dir: TemplateFolder = None,
    list_options: ListOptions = False,
) -> None:
    """Flash a project's firmware."""
    with ApiClient(project_dir) as client:
        if list_options:
            return _print_options(client)
        _project(client, platform, [*(project_option or []), *(more or [])]).flash()
    print(f"Flashed {project_dir}")


def parse_options(client: ApiClient, settings: Sequence[str]) -> dict[str, Any]:
    types = {option["name"]: option["type"] for option in client.info["project_options"]}
    options: dict[str, Any] = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals or name not in types:
            raise InputError(f"Cannot read the option {setting!r}. Write NAME=VALUE, with one of: {', '.join(types)}.")
        try:
            options[name] = (
                _BOOLEANS[text.lower()] if types[name] == "bool" else int(text) if types[name] == "int" else text
            )
        except (KeyError, ValueError):
            remedy = "true or false" if types[name] == "bool" else "a whole number"
            raise InputError(f"The option {name} cannot be {text!r}. Give {remedy}.") from None
    return options


def _project(client: ApiClient, platform: str | None, settings: list[str]) -> GeneratedProject:
    actual = client.info["platform_name"]
    if platform and "=" in platform:
        settings = [platform, *settings]
    elif platform not in (None, "template", actual, "crt" if actual == "host" else actual):
        raise InputError(f"{client.folder} is a project for {actual}, not {platform}. Leave the platform out.")
    return GeneratedProject(client, parse_options(client, settings))


def _print_options(client: ApiClient) -> None:
    for option in client.info["project_options"]:
        values = "|".join(map(str, option.get("choices") or [option["type"].upper()]))
        default = "" if option.get("default") is None else f" Default: {option['default']}."
        required = f" Required for {', '.join(option['required'])}." if option.get("required") else ""
        print(f"{option['name']}={values}\n    {option.get('help') or ''}{default}{required}")


@contextlib.contextmanager
def _replacing(project: Path, template: Path, archive: Path) -> Iterator[Path]:
    """Moves a project aside, and back if its replacement fails. Gives the archive's path, which may lie within it."""
    folder, archive = project.resolve(), archive.resolve()
    holds_needed = any(path.resolve().is_relative_to(folder) for path in (template, Path.cwd()))
    if project.is_symlink() or holds_needed or not folder.is_dir():
        raise InputError(f"{project} is a file or a link, or holds the template or the working folder. Choose another.")
    if any(folder.iterdir()) and not ((folder / SERVER_SCRIPT).is_file() and any(folder.rglob("*.tar"))):
        raise InputError(f"{project} is not a generated project, so --force will not remove it. Choose another folder.")
    aside = Path(tempfile.mkdtemp(prefix=".tvm-tiny-", dir=folder.parent))
    earlier = folder.rename(aside / "earlier")
    try:
        yield earlier / archive.relative_to(folder) if archive.is_relative_to(folder) else archive
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        earlier.rename(folder)
        aside.rmdir()
        raise
    shutil.rmtree(aside)
