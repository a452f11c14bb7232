"""The passes that make a decoder of a language model, around those of `pipeline`."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from tvm import ir

from tvm_tiny.errors import InputError
from tvm_tiny.frontend.decoder import DecoderModel, decoder_readings
from tvm_tiny.frontend.model import Model
from tvm_tiny.interface.program import Decoder, Program, Tensor
from tvm_tiny.relay_passes.analysis.kept_layers import check_layer_names
from tvm_tiny.relay_passes.decoding.attach_cache import AttachCache
from tvm_tiny.relay_passes.decoding.fuse_head import FuseHead, tied_table
from tvm_tiny.relay_passes.decoding.one_position import Step, one_position
from tvm_tiny.relay_passes.decoding.step_samples import step_samples
from tvm_tiny.relay_passes.decoding.widen_halves import widen_halves
from tvm_tiny.relay_passes.fold_constants import FoldConstants
from tvm_tiny.relay_passes.graph.errors import ModelError
from tvm_tiny.relay_passes.move_data_as_int8 import MoveDataAsInt8
from tvm_tiny.samples.tokens import parse_sequences

from .options import Options
from .pipeline import canonical_passes, fusion_passes
from .stages import Hooks


@dataclass(frozen=True)
class LanguageModel:
    source: Model
    step: Step
    context: int

    def interface(self, options: Options) -> Program:
        """That of one step. The cache's size is known once it is emitted."""
        vocabulary = self.step.vocabulary
        return Program(
            options.module_name,
            options.core,
            (Tensor(self.source.module["main"].params[0].name, "token", (1, 1), "int32"),),
            (Tensor(self.source.output_names[0], "logits", (1, 1, vocabulary), "float32"),),
            files={},
            workspace_pools=options.workspace_pools,
            constant_pool=options.constant_pool,
            decoder=Decoder(self.context, vocabulary, 0),
        )

    def sequences(self, samples: object, ids: Tensor) -> list[np.ndarray]:
        """Calibration samples, which may differ in length. One that is longer than the context is cut in pieces."""
        rows = parse_sequences(samples, ids, self.step.vocabulary)
        if not any(map(len, rows)):
            raise InputError("The calibration samples are all padding. Give a mask of 1 for each token.")
        return [row[start : start + self.context] for row in rows for start in range(0, len(row), self.context)]

    def fused(self, options: Options, sequences: Sequence[np.ndarray] | None, hooks: Hooks) -> ir.IRModule:
        """(token, position, *caches) -> (logits, *caches), with a kernel chosen for each layer."""
        step = self.step
        samples = None if sequences is None else step_samples(step, sequences)
        after_quantising = [
            FuseHead(tied_table(step.module), options.keep_float),
            AttachCache(step.attentions, self.context, samples.quantisations if samples else (), options.keep_float),
            MoveDataAsInt8(),
            FoldConstants(),
        ]
        hooks = dataclasses.replace(hooks, built_in={"quantise": after_quantising})
        return fusion_passes(options, samples.inputs if samples else None, hooks)(step.module)


def read_language_model(
    model: object, input_shapes: Mapping[str, Sequence[int]], context: int, options: Options, hooks: Hooks
) -> LanguageModel:
    """A trace of one token may hold no causal mask though its length is open, so that reading is tried next."""
    first, *others = decoder_readings(model, input_shapes, context)
    try:
        return _as_step(first(), context, options, hooks)
    except (InputError, ModelError) as refusal:
        for reading in others:
            try:
                return _as_step(reading(), context, options, hooks)
            except (InputError, ModelError):
                continue
        raise refusal


def _as_step(source: DecoderModel, context: int, options: Options, hooks: Hooks) -> LanguageModel:
    check_layer_names(source.model.module, options.keep_float)
    step = one_position(canonical_passes(hooks)(widen_halves(source.model.module)), source.tables, context)
    if source.check:  # only now, since the graph gives the better reason where it has one
        source.check()
    folded = ir.transform.Sequential([FoldConstants()])(step.module)
    return LanguageModel(source.model, dataclasses.replace(step, module=folded), context)
