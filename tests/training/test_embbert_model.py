"""The PyTorch EmbBERT."""

import pytest

torch = pytest.importorskip("torch")

from tvm_tiny.models import EmbBERT, EmbBERTPretraining, count_embbert_memory  # noqa: E402


@pytest.fixture
def model() -> EmbBERT:
    torch.manual_seed(0)
    model = EmbBERT().eval().requires_grad_(False)
    # LayerNorm starts with no bias, which would hide a mask applied before it instead of after.
    for parameter in model.parameters():
        parameter.add_(0.05 * torch.randn_like(parameter))
    return model


def test_default_size_is_the_published_one(model: EmbBERT) -> None:
    assert sum(parameter.numel() for parameter in model.parameters()) == 356_495


@pytest.mark.parametrize("expansion", [1, 3])
def test_the_memory_formulas_count_the_models_own_weights(expansion: int) -> None:
    sizes = {"vocab_size": 50, "window": 9, "width": 12, "embedding_width": 5, "kernel_size": 7, "expansion": expansion}
    model = EmbBERT(num_segments=2, **sizes)
    counted = [x for name, x in model.named_parameters() if (x.ndim > 1 or "norm" in name) and "classifier" not in name]
    assert count_embbert_memory(**sizes).weights == sum(x.numel() for x in counted)


def test_the_memory_formulas_against_the_papers_table_2() -> None:
    embbert, embedder = count_embbert_memory(), count_embbert_memory(width=320, embedding_width=32, num_encoders=0)
    # The activations agree with the table's 131 K.
    assert round(embbert.activations, -3) == 131_000
    # The weights do not: the table has 357 K and 293 K, which seem to include what the text leaves out, as biases.
    assert (embbert.weights, embedder.weights) == (353_536, 291_456)
    # Nor do the lone embedder's activations: the table's 164 K lacks the narrow tensor that the text adds.
    assert round(embedder.activations, -3) == 172_000 and round(embedder.activations - 256 * 32, -3) == 164_000
    # Nor the total: 781 kB in the table, but 644 kB with the text's 8% of weights in FP16.
    assert round(embbert.bytes(0.92 * 8 + 0.08 * 16, 16), -3) == 644_000


@pytest.mark.parametrize("length", [1, 9, 40, 255])
def test_padding_does_not_change_the_logits(model: EmbBERT, length: int) -> None:
    input_ids = torch.randint(8192, (2, 256))
    attention_mask = (torch.arange(256) < length).long().expand(2, -1)
    unpadded = model(input_ids[:, :length], attention_mask[:, :length])
    torch.testing.assert_close(model(input_ids, attention_mask), unpadded, atol=1e-4, rtol=0)


def test_input_of_only_padding_gives_finite_logits(model: EmbBERT) -> None:
    zeros = torch.zeros(1, 8, dtype=torch.int64)
    assert model(zeros, zeros).isfinite().all()


def test_input_longer_than_the_window_is_refused(model: EmbBERT) -> None:
    ones = torch.ones(1, 257, dtype=torch.int64)
    with pytest.raises(ValueError, match="257 tokens but the window is 256"):
        model(ones, ones)


@pytest.mark.parametrize("kernel_size", [1, 4, 5])
def test_other_sizes(kernel_size: int) -> None:
    model = EmbBERT(
        num_classes=3, vocab_size=10, window=6, width=8, embedding_width=2, num_encoders=1, kernel_size=kernel_size
    )
    ones = torch.ones(2, 6, dtype=torch.int64)
    assert model(ones, ones).shape == (2, 3)


@pytest.mark.parametrize(("taps", "length", "expansion"), [(32, 1, 1), (32, 9, 1), (32, 40, 2), (5, 7, 3), (1, 3, 1)])
def test_training_mode_computes_the_same_logits_and_gradients(taps: int, length: int, expansion: int) -> None:
    model = EmbBERT(vocab_size=10, width=8, num_encoders=1, kernel_size=taps, expansion=expansion).double()
    input_ids = torch.randint(10, (2, length))
    results = []
    for training in (True, False):
        logits = model.train(training)(input_ids, torch.ones_like(input_ids))
        results.append((logits, torch.autograd.grad(logits.square().sum(), list(model.parameters()))))
    torch.testing.assert_close(*results)


def test_segments_change_the_logits_and_default_to_the_first(model: EmbBERT) -> None:
    ones, paired = torch.ones(1, 4, dtype=torch.int64), EmbBERT(width=8, num_encoders=1, num_segments=2)
    torch.testing.assert_close(paired(ones, ones), paired(ones, ones, 0 * ones))
    assert not torch.allclose(paired(ones, ones), paired(ones, ones, ones))
    with pytest.raises(ValueError, match="no segment table"):
        model(ones, ones, ones)


def tiny_pretraining() -> EmbBERTPretraining:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    sizes = {"vocab_size": 10, "window": 12, "width": 16, "embedding_width": 8, "kernel_size": 5}
    return EmbBERTPretraining(EmbBERT(**sizes, num_encoders=1, num_segments=2), mask_id=1)


def test_pretraining_masks_and_swaps_the_published_shares() -> None:
    pretraining, seen = tiny_pretraining(), []
    pretraining.model.embedder.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs))
    pretraining([[2] * 20] * 1000, [[3] * 4] * 1000)
    ids, segments = seen
    assert segments.tolist() == [[0] * 8 + [1] * 4] * 1000
    assert (ids == 1).float().mean() == pytest.approx(0.7 / 6, abs=0.01)
    assert (ids > 3).float().mean() == pytest.approx(0.15 / 6 * 6 / 9, abs=0.004)


def test_pretraining_learns_both_tasks() -> None:
    pretraining = tiny_pretraining()
    optimiser = torch.optim.Adam(pretraining.parameters(), 0.02)
    for _ in range(120):
        sentences = [[token] * 4 for token in torch.randint(2, 6, (32,)).tolist()]
        token_loss, sentence_loss = pretraining(sentences, sentences)
        optimiser.zero_grad()
        (token_loss + sentence_loss).backward()
        optimiser.step()
    assert token_loss < 0.5 and sentence_loss < 0.6  # guessing gives 1.39 and 0.69
