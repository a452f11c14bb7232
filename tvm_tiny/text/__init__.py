"""A Hugging Face tokenizer.json as heap-free C. Internal: users call `compile(tokenizer=)` or `tvm-tiny tokenizer`."""

from .c_source import GeneratedTokenizer, generate_tokenizer
from .interface import TokenizerFacts, TokenizerStatus, describe_tokenizer
from .tokenizer_file import TokenizerSpec, read_tokenizer
from .vocabulary_check import check_vocabulary

__all__ = [
    "GeneratedTokenizer",
    "TokenizerFacts",
    "TokenizerSpec",
    "TokenizerStatus",
    "check_vocabulary",
    "describe_tokenizer",
    "generate_tokenizer",
    "read_tokenizer",
]
