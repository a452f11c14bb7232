"""The compiler's passes, in order."""

from collections.abc import Sequence

import numpy as np
from tvm import ir

from .options import Options
from .relay_passes.accumulate_halves_in_float import AccumulateHalvesInFloat
from .relay_passes.check_constants import CheckConstants
from .relay_passes.choose_kernels import ChooseKernels
from .relay_passes.fold_constants import FoldConstants
from .relay_passes.fold_padding import FoldPadding
from .relay_passes.fuse_float_layers import FuseFloatLayers
from .relay_passes.fuse_layers import FuseLayers
from .relay_passes.fuse_residual_adds import FuseResidualAdds
from .relay_passes.lower_composites import LowerComposites
from .relay_passes.lower_general import LowerGeneral
from .relay_passes.make_quantisation_signed import MakeQuantisationSigned
from .relay_passes.move_channels_last import MoveChannelsLast
from .relay_passes.move_data_as_int8 import MoveDataAsInt8
from .relay_passes.quantise_by_calibration import QuantiseByCalibration
from .relay_passes.recognise_log_softmax import RecogniseLogSoftmax
from .relay_passes.recognise_norms import RecogniseNorms
from .relay_passes.remove_dead_channels import RemoveDeadChannels
from .relay_passes.sink_transposes import SinkTransposes


def canonical_passes() -> ir.transform.Pass:
    """From an imported model to one spelling of each layer. They change no result."""
    return ir.transform.Sequential(
        [
            # 1. Canonicalise.
            RecogniseLogSoftmax(),
            AccumulateHalvesInFloat(),
            FoldConstants(),
            CheckConstants(),
            MakeQuantisationSigned(),
            RecogniseNorms(),
            FoldPadding(),
            MoveChannelsLast(),
            SinkTransposes(),
            FoldConstants(),
        ],
        name="tvm_tiny.canonical_passes",
    )


def fusion_passes(options: Options, calibration: Sequence[np.ndarray] | None) -> ir.transform.Pass:
    """From there to composite functions, each with a chosen kernel. Stock TVM can run the result."""
    return ir.transform.Sequential(
        [
            # 2. Quantise, only if asked. From here on every source looks like a QDQ file.
            *([] if calibration is None else [QuantiseByCalibration(calibration, options.keep_float)]),
            MoveDataAsInt8(),
            FoldConstants(),
            # 3. Fuse.
            FuseLayers(options.keep_float),
            FuseFloatLayers(),
            # 4. Drop what is dead, then choose formats and kernels.
            RemoveDeadChannels(),
            FuseResidualAdds(),
            ChooseKernels(options.core, options.optimize),
        ],
        name="tvm_tiny.fusion_passes",
    )


def lowering_passes(options: Options) -> ir.transform.Pass:
    """To calls of TIR functions, which `aot` plans and prints. A budget may have this run again with other choices."""
    return ir.transform.Sequential(
        [
            # 5. Lower.
            LowerComposites(options.core),
            LowerGeneral(),
        ],
        name="tvm_tiny.lowering_passes",
    )
