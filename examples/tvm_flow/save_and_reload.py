"""Lower a sparse layer and save the module. Then load it in another process, and run it on the emulated core."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from tvm import ir, relax

import tvm_tiny

TARGET = "cortex-m7"
RNG = np.random.default_rng(0)
WEIGHTS = RNG.standard_normal((64, 16), np.float32) * np.repeat(RNG.random((16, 16)) < 0.25, 4, axis=0)
SAMPLES = RNG.standard_normal((16, 8, 64), np.float32)


def save(path: Path) -> None:
    builder, x = relax.BlockBuilder(), ir.Var("x", relax.TensorType((8, 64), "float32"))
    with builder.function("main", [x]):
        builder.emit_func_output(builder.emit(relax.op.matmul(x, relax.const(WEIGHTS))))
    lowered = relax.get_pipeline("tvm_tiny", target=TARGET, calibration=[SAMPLES])(builder.get())
    path.write_text(ir.save_json(lowered))


def load_and_run(path: Path) -> None:
    module = tvm_tiny.compile(ir.load_json(path.read_text()), TARGET)
    print(module.report)
    np.testing.assert_allclose(module.run(SAMPLES), SAMPLES @ WEIGHTS, atol=0.3)
    print(f"Reloaded: {module.profile(SAMPLES[0]).instructions:,} emulated instructions")


def main() -> None:
    if sys.argv[1:]:
        load_and_run(Path(sys.argv[1]))
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "lowered.json"
        save(path)
        subprocess.run([sys.executable, __file__, path], check=True)


if __name__ == "__main__":
    main()
