"""The compiler's passes, in order."""

from collections.abc import Sequence

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.accumulate_halves_in_float import AccumulateHalvesInFloat
from tvm_tiny.relay_passes.check_constants import CheckConstants
from tvm_tiny.relay_passes.choose_kernels import ChooseKernels
from tvm_tiny.relay_passes.compress_weights import CompressWeights
from tvm_tiny.relay_passes.fold_constants import FoldConstants
from tvm_tiny.relay_passes.fold_padding import FoldPadding
from tvm_tiny.relay_passes.fuse_float_layers import FuseFloatLayers
from tvm_tiny.relay_passes.fuse_layers import FuseLayers
from tvm_tiny.relay_passes.fuse_residual_adds import FuseResidualAdds
from tvm_tiny.relay_passes.lower_composites import LowerComposites
from tvm_tiny.relay_passes.lower_general import LowerGeneral
from tvm_tiny.relay_passes.make_quantisation_signed import MakeQuantisationSigned
from tvm_tiny.relay_passes.move_channels_last import MoveChannelsLast
from tvm_tiny.relay_passes.move_data_as_int8 import MoveDataAsInt8
from tvm_tiny.relay_passes.quantise_by_calibration import QuantiseByCalibration
from tvm_tiny.relay_passes.recognise_copies import RecogniseCopies
from tvm_tiny.relay_passes.recognise_edges import RecogniseEdges
from tvm_tiny.relay_passes.recognise_int4 import RecogniseInt4
from tvm_tiny.relay_passes.recognise_log_softmax import RecogniseLogSoftmax
from tvm_tiny.relay_passes.recognise_norms import RecogniseNorms
from tvm_tiny.relay_passes.remove_dead_channels import RemoveDeadChannels
from tvm_tiny.relay_passes.share_tables import ShareTables
from tvm_tiny.relay_passes.sink_broadcasts import SinkBroadcasts
from tvm_tiny.relay_passes.sink_transposes import SinkTransposes
from tvm_tiny.relay_passes.skip_padding import SkipPadding

from .options import Options
from .stages import NO_HOOKS, Hooks


def canonical_passes(hooks: Hooks = NO_HOOKS) -> ir.transform.Pass:
    """From an imported model to one spelling of each layer. They change no result."""
    return ir.transform.Sequential(
        [
            *hooks.after("import"),
            RecogniseLogSoftmax(),
            AccumulateHalvesInFloat(),
            FoldConstants(),
            CheckConstants(),
            MakeQuantisationSigned(),
            SinkBroadcasts(),
            RecogniseNorms(),
            FoldPadding(),
            MoveChannelsLast(),
            SinkTransposes(),
            FoldConstants(),
            *hooks.after("canonicalise"),
        ],
        name="tvm_tiny.canonical_passes",
    )


def fusion_passes(
    options: Options, calibration: Sequence[np.ndarray] | None, hooks: Hooks = NO_HOOKS
) -> ir.transform.Pass:
    """From there to composite functions, each with a chosen kernel."""
    return ir.transform.Sequential(
        [
            # The two lossy passes run only if asked. After them every source looks like a QDQ file.
            *([CompressWeights(options.compression)] if options.compression else []),
            RecogniseInt4(to_be_calibrated=calibration is not None),
            *([] if calibration is None else [QuantiseByCalibration(calibration, options.keep_float)]),
            MoveDataAsInt8(),
            FoldConstants(),
            *hooks.after("quantise"),
            FuseLayers(options.keep_float),
            FuseFloatLayers(),
            RemoveDeadChannels(),
            FuseResidualAdds(),
            RecogniseCopies(),
            *hooks.after("fuse"),
            ChooseKernels(options.core, options.optimize),
            *hooks.after("choose"),
        ],
        name="tvm_tiny.fusion_passes",
    )


def lowering_passes(options: Options, hooks: Hooks = NO_HOOKS) -> ir.transform.Pass:
    """To calls of TIR functions, which `aot` plans and prints. A budget may have this run again with other choices."""
    return ir.transform.Sequential(
        [
            ShareTables(options.core),
            *([SkipPadding()] if options.optimize == "speed" else []),  # it costs code
            RecogniseEdges(),
            LowerComposites(options.core),
            LowerGeneral(),
            *hooks.after("lower"),
        ],
        name="tvm_tiny.lowering_passes",
    )
