import itertools

from hypothesis import given
from hypothesis import strategies as st

from tvm_tiny.aot.arena import Buffer, plan_arena


@st.composite
def lifetimes(draw):
    """A step writes one buffer, which may overwrite or trail one that dies there, and may have scratch."""
    buffers = []
    for step in range(draw(st.integers(0, 14))):
        dying = [buffer for buffer in buffers if buffer.first < buffer.last == step]
        overwrites = draw(st.sampled_from([None, *dying]))
        trails = (dying[0], draw(st.integers(0, 3000))) if dying and not overwrites and draw(st.booleans()) else None
        size, last = draw(st.integers(0, 5000)), step + draw(st.integers(0, 4))
        buffers.append(Buffer("tensor", size, step, last, overwrites, trails))
        if draw(st.booleans()):
            buffers.append(Buffer("scratch", draw(st.integers(1, 900)), step, step))
    return buffers


def assert_apart(buffers, arena):
    for a, b in itertools.combinations(buffers, 2):
        start, other = arena.offsets[a], arena.offsets[b]
        if b.overwrites is a:
            assert start == other
        elif a.first <= b.last and b.first <= a.last and a.size and b.size:
            lead = min(b.size, b.trails[1]) if b.trails and b.trails[0] is a else b.size
            assert start + a.size <= other or other + lead <= start


@given(lifetimes())
def test_no_two_live_buffers_overlap(buffers):
    assert_apart(buffers, plan_arena(buffers))


@given(lifetimes())
def test_buffers_are_aligned_inside_an_arena_that_respects_its_lower_bound(buffers):
    arena = plan_arena(buffers)
    assert all(arena.offsets[b] % 16 == 0 and arena.offsets[b] + b.size <= arena.size for b in buffers)
    assert arena.lower_bound <= arena.size


def test_a_chain_of_layers_needs_only_its_largest_pair():
    sizes = [1600, 4800, 800, 3200, 3200, 160]
    arena = plan_arena([Buffer("tensor", size, step, step + 1) for step, size in enumerate(sizes)])
    assert arena.size == arena.lower_bound == 6400


def test_layers_in_place_share_one_buffer():
    buffers = [Buffer("tensor", 1024, 0, 1)]
    for step in range(1, 5):
        buffers.append(Buffer("tensor", 1024, step, step + 1, buffers[-1]))
    assert plan_arena(buffers).size == 1024


@given(lifetimes(), st.integers(16, 6000), st.integers(16, 6000))
def test_pools_keep_to_their_limits_and_hold_every_buffer_once(buffers, first_limit, second_limit):
    arena = plan_arena(buffers, [first_limit, second_limit, None])
    assert arena.pool_sizes[0] <= first_limit and arena.pool_sizes[1] <= second_limit
    assert all(arena.offsets[b] + b.size <= arena.pool_sizes[arena.pool_of[b]] for b in buffers)
    assert all(arena.pool_of[b] == arena.pool_of[b.overwrites] for b in buffers if b.overwrites)
    for pool in range(3):
        assert_apart([b for b in buffers if arena.pool_of[b] == pool], arena)
