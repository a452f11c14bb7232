"""The compiler's passes, for a TVM pipeline of your own. Each leaves a module that stock TVM builds and runs."""

from typing import Literal

import tvm
from tvm import ir

from tvm_tiny.compiler.options import Options, find_core
from tvm_tiny.relay_passes.accumulate_halves_in_float import AccumulateHalvesInFloat
from tvm_tiny.relay_passes.attach_intrinsics import AttachIntrinsics
from tvm_tiny.relay_passes.check_constants import CheckConstants
from tvm_tiny.relay_passes.fold_constants import FoldConstants
from tvm_tiny.relay_passes.fold_padding import FoldPadding
from tvm_tiny.relay_passes.fuse_attention import FuseAttention
from tvm_tiny.relay_passes.fuse_float_layers import FuseFloatLayers
from tvm_tiny.relay_passes.fuse_layers import FuseLayers
from tvm_tiny.relay_passes.fuse_pattern import CKernel, FusePattern
from tvm_tiny.relay_passes.fuse_residual_adds import FuseResidualAdds
from tvm_tiny.relay_passes.lower_general import LowerGeneral
from tvm_tiny.relay_passes.lower_weight_format import LowerWeightFormat
from tvm_tiny.relay_passes.make_quantisation_signed import MakeQuantisationSigned
from tvm_tiny.relay_passes.move_channels_last import MoveChannelsLast
from tvm_tiny.relay_passes.move_data_as_int8 import MoveDataAsInt8
from tvm_tiny.relay_passes.quantise_by_calibration import QuantiseByCalibration
from tvm_tiny.relay_passes.recognise_copies import RecogniseCopies
from tvm_tiny.relay_passes.recognise_log_softmax import RecogniseLogSoftmax
from tvm_tiny.relay_passes.recognise_norms import RecogniseNorms
from tvm_tiny.relay_passes.remove_dead_channels import RemoveDeadChannels
from tvm_tiny.relay_passes.sink_transposes import SinkTransposes

from .relay_passes import choose_kernels, lower_composites

__all__ = [
    "AccumulateHalvesInFloat",
    "AttachIntrinsics",
    "CKernel",
    "CheckConstants",
    "ChooseKernels",
    "FoldConstants",
    "FoldPadding",
    "FuseAttention",
    "FuseFloatLayers",
    "FuseLayers",
    "FusePattern",
    "FuseResidualAdds",
    "LowerCodebookWeights",
    "LowerComposites",
    "LowerGeneral",
    "LowerSparseWeights",
    "MakeQuantisationSigned",
    "MoveChannelsLast",
    "MoveDataAsInt8",
    "QuantiseByCalibration",
    "RecogniseCopies",
    "RecogniseLogSoftmax",
    "RecogniseNorms",
    "RemoveDeadChannels",
    "SinkTransposes",
]


def ChooseKernels(
    target: str | tvm.target.Target, *, optimize: Literal["speed", "size"] = "speed"
) -> ir.transform.Pass:
    """Chooses each fused layer's weight format and kernel."""
    options = Options(find_core(target), optimize=optimize)
    return choose_kernels.ChooseKernels(options.core, options.optimize)


def LowerComposites(target: str | tvm.target.Target) -> ir.transform.Pass:
    """Replaces each fused layer by the kernel that was chosen for this target, or else by the fastest."""
    return lower_composites.LowerComposites(find_core(target))


def LowerSparseWeights(target: str | tvm.target.Target) -> ir.transform.Pass:
    """Replaces each layer with block-sparse weights by its kernel, and leaves every other operator as it is."""
    return LowerWeightFormat(find_core(target), "sparse")


def LowerCodebookWeights(target: str | tvm.target.Target) -> ir.transform.Pass:
    """Replaces each layer with 2-bit codebook weights by its kernel, and leaves every other operator as it is."""
    return LowerWeightFormat(find_core(target), "codebook")
