"""The errors that the public interface raises."""


class Error(Exception):
    """The base of every error that tvm_tiny raises on purpose."""


class InputError(Error, ValueError):
    """A model, archive, sample or option cannot be used."""


class BudgetError(Error):
    """The model does not fit the RAM or flash that it was given."""


class ToolchainError(Error):
    """A compiler or emulator is missing, or failed."""


class RunError(Error):
    """The compiled model returned an error, faulted or did not finish."""


class VerificationError(Error):
    """The compiled model differs from the reference by more than the tolerance."""
