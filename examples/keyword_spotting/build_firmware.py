"""From a TFLite keyword spotter to verified C: build_firmware.py MODEL.tflite [FOLDER] [--target cortex-m4]."""

import argparse
from pathlib import Path

import numpy as np

import tvm_tiny


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="an int8 .tflite file, such as MLPerf Tiny's kws_ref_model.tflite")
    parser.add_argument("folder", type=Path, nargs="?", default=Path("build/kws"), help="where the sources go")
    parser.add_argument("--target", default="cortex-m4")
    arguments = parser.parse_args()
    try:
        module = tvm_tiny.compile(arguments.model, arguments.target, module_name="kws")
        print(f"{module.report}\n")
        # The same bits are due on any input, so noise serves.
        noise = np.random.default_rng(0)
        module.verify({x.name: noise.integers(-128, 128, (8, *x.shape)).astype(x.dtype) for x in module.inputs})
        sources = module.export(arguments.folder) / "codegen" / "host"
    except tvm_tiny.Error as error:
        parser.exit(1 if isinstance(error, tvm_tiny.VerificationError) else 2, f"error: {error}\n")
    print(f"Compile {sources}/src/*.c into your firmware, include tvmgen_kws.h, and call tvmgen_kws_run.")


if __name__ == "__main__":
    main()
