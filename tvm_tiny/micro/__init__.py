"""Host-driven testing, under microTVM's names. The public interface is the names in `__all__`."""

from .executor import AotModule
from .library import export_model_library_format
from .project import GeneratedProject, generate_project, generate_project_from_mlf, get_microtvm_template_projects
from .session import Session, create_local_aot_executor
from .transport import IoTimeoutError, TransportClosedError, TransportTimeouts

__all__ = [
    "AotModule",
    "GeneratedProject",
    "IoTimeoutError",
    "Session",
    "TransportClosedError",
    "TransportTimeouts",
    "create_local_aot_executor",
    "export_model_library_format",
    "generate_project",
    "generate_project_from_mlf",
    "get_microtvm_template_projects",
]
