"""`tvm-tiny`, with one search space so small that its pieces compile in seconds.

With STALL_FROM in the environment, the worker holds the first trial from that index on until it is killed.
"""

import os
import time

from tvm_tiny.cli import main
from tvm_tiny.search import sparsenas
from tvm_tiny.search.space import SPACES, Pruning, Space

TINY = Space(
    channels=((8,), (16, 24)),
    embeddings=((32,), (32,)),
    mobile_blocks=((0,), (0,)),
    transformer_blocks=((0,), (0,)),
    candidates={"downsample": ("strided_conv",), "pooling": ("average",)},
    prunings=(Pruning(0.75, 4), Pruning(0.0, 4)),
)


def try_or_stall(*arguments, try_network=sparsenas.try_network):
    if arguments[-1] >= int(os.environ["STALL_FROM"]):
        print("Stalled", flush=True)
        time.sleep(600)
    return try_network(*arguments)


if __name__ == "__main__":
    SPACES.clear()
    SPACES["tiny"] = TINY
    sparsenas.try_network = try_or_stall
    main()
