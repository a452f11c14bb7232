"""EmbBERT's memory as the EmbBERT-Q paper counts it (section 3.2), derived from that section's account of each block.

It counts values, with sums in place and a product's operands and result all held. Biases and the classifier are
left out. The compiler's report gives what a build really takes.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Counts:
    weights: int
    activations: int

    def bytes(self, weight_bits: float, activation_bits: float) -> float:
        return (self.weights * weight_bits + self.activations * activation_bits) / 8


def _embedder(vocab_size: int, window: int, width: int, embedding_width: int) -> Counts:
    """Two narrow tables, their two projections, and two segments. A narrow tensor is held beside two wide ones."""
    weights = embedding_width * (vocab_size + window + 2 * width) + 2 * width
    return Counts(weights, window * (embedding_width + 2 * width))


def _encoder(window: int, width: int, kernel_size: int, expansion: int) -> Counts:
    norm = Counts(2 * width, 2 * window * width)
    attention = Counts(2 * width**2, 2 * window * width + window**2)  # the input, the queries and the scores
    # The attention's result waits while the expanded tensor is projected.
    convolution = Counts(expansion * width * (kernel_size + width), window * width * (2 + expansion))
    blocks = (norm, attention, convolution)
    return Counts(sum(block.weights for block in blocks), max(block.activations for block in blocks))


def count_embbert_memory(
    *,
    vocab_size: int = 8192,
    window: int = 256,
    width: int = 128,
    embedding_width: int = 16,
    num_encoders: int = 4,
    kernel_size: int = 32,
    expansion: int = 1,
) -> Counts:
    """The weights of an `EmbBERT` of these sizes, and the most activations that it holds at once."""
    first, each = _embedder(vocab_size, window, width, embedding_width), _encoder(window, width, kernel_size, expansion)
    activations = max(first.activations, each.activations if num_encoders else 0)
    return Counts(first.weights + num_encoders * each.weights, activations)
