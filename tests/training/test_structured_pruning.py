"""Pruning attention heads and feed-forward neurons."""

import pytest

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402
from torch.nn import functional  # noqa: E402

from tvm_tiny import InputError, compress  # noqa: E402


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.count = 4
        self.qkv, self.join = nn.Linear(16, 48), nn.Linear(16, 16)
        self.up, self.gate, self.down = nn.Linear(16, 32), nn.Linear(16, 32, bias=False), nn.Linear(32, 16)

    def forward(self, x):
        q, k, v = self.qkv(x).unflatten(-1, (3, self.count, 4)).permute(2, 0, 3, 1, 4)
        x = x + self.join(functional.scaled_dot_product_attention(q, k, v).transpose(1, 2).flatten(2))
        return x + self.down(self.up(x) * functional.silu(self.gate(x)))


@pytest.fixture
def block():
    torch.manual_seed(0)
    return Block()


def test_the_units_that_matter_least_are_masked_and_then_cut_out(block):
    x = torch.randn(8, 5, 16)
    block.join.weight.data.view(16, 4, 4)[:, [0, 2]] *= 1e-3
    block.down.weight.data[:, torch.arange(32) % 4 > 0] *= 1e-3
    whole, strong_heads = block(x).detach(), block.join.weight.view(16, 4, 4)[:, [1, 3]].flatten(1)
    heads = compress.PrunableHeads(block.qkv, block.join, count=4, stacked=True)
    neurons = compress.PrunableNeurons([block.up, block.gate], block.down)
    for step in range(5):
        block(x).square().mean().backward()
        heads.prune(compress.gradual_sparsity(step / 4, initial=0.1, final=0.5))
        neurons.prune(compress.gradual_sparsity(step / 4, initial=0.1, final=0.75))
    masked = block(x)
    block.count = heads.remove()
    assert (block.count, neurons.remove()) == (2, 8)
    assert block.join.weight.equal(strong_heads) and block.qkv.weight.shape == (24, 16)
    assert block.state_dict().keys() == Block().state_dict().keys()
    torch.testing.assert_close(block(x), masked)
    torch.testing.assert_close(masked, whole, atol=0.01, rtol=0)
    assert not masked.equal(whole)


def test_of_two_equally_sensitive_neurons_the_one_that_fires_stays():
    first, second = nn.Linear(1, 2, bias=False), nn.Linear(2, 1, bias=False)
    first.weight.data, second.weight.data = torch.tensor([[1.0], [-1.0]]), torch.ones(1, 2)
    neurons = compress.PrunableNeurons(first, second)
    second(first(torch.ones(3, 1))).sum().backward()
    neurons.prune(1.0)
    assert neurons.remove() == 1 and first.weight.item() == 1


def test_misuse_is_refused(block):
    attention = nn.MultiheadAttention(16, 4)
    with pytest.raises(InputError, match="with Linear layers"):
        compress.PrunableHeads(attention, attention.out_proj, count=4)
    with pytest.raises(InputError, match="stacked=True"):
        compress.PrunableHeads(block.qkv, block.join, count=4)
    neurons = compress.PrunableNeurons([block.up, block.gate], block.down)
    with pytest.raises(InputError, match="Call backward first"):
        neurons.prune(0.5)
    compress.cluster(block.down)
    with pytest.raises(InputError, match="Remove heads and neurons first"):
        neurons.remove()
