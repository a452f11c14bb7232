"""An Apache TVM plugin that compiles neural networks to C for Cortex-M.

The public interface is the names in `__all__` here and in each subpackage that has one. All other modules are internal.
"""

from . import load_tvm  # noqa: F401  (it must come before anything that imports TVM)

# isort: split
from tvm_tiny.compiler.driver import compile
from tvm_tiny.micro.generation import Generation

from . import intrinsics, micro, registration, transform
from .errors import BudgetError, Error, InputError, RunError, ToolchainError, VerificationError
from .module import Module, load

__all__ = [
    "BudgetError",
    "Error",
    "Generation",
    "InputError",
    "Module",
    "RunError",
    "ToolchainError",
    "VerificationError",
    "compile",
    "intrinsics",
    "load",
    "micro",
    "transform",
]

registration.register()
