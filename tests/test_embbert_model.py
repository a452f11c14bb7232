"""The PyTorch EmbBERT."""

import pytest

torch = pytest.importorskip("torch")

from tvm_tiny.models import EmbBERT  # noqa: E402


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


@pytest.mark.parametrize(("kernel_size", "length"), [(32, 1), (32, 9), (32, 40), (5, 7), (1, 3)])
def test_training_mode_computes_the_same_logits_and_gradients(kernel_size: int, length: int) -> None:
    model = EmbBERT(vocab_size=10, width=8, num_encoders=1, kernel_size=kernel_size).double()
    input_ids = torch.randint(10, (2, length))
    results = []
    for training in (True, False):
        logits = model.train(training)(input_ids, torch.ones_like(input_ids))
        results.append((logits, torch.autograd.grad(logits.square().sum(), list(model.parameters()))))
    torch.testing.assert_close(*results)
