"""How the readers of a tokenizer's parts say no."""


class Unsupported(Exception):
    """The file is valid, but the C could not reproduce this part of it. The message is the part's name."""
