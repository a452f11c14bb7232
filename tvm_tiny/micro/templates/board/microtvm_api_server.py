"""The Project API server of tvm_tiny's board template, and of each project made from it."""

import importlib.util
import os
import sys

if __name__ == "__main__":
    # A client starts this with its own Python, which may hold an older TVM.
    if python := os.environ.pop("TVM_TINY_PYTHON", None):
        os.execvp(python, [python, *sys.argv])
    if importlib.util.find_spec("tvm_tiny") is None:
        sys.exit(f"{sys.executable} lacks tvm_tiny. Set TVM_TINY_PYTHON to a Python that has it.")
    from tvm_tiny.micro.api_server import main

    main("board", __file__)
