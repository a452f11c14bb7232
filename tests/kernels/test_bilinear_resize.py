from tflite_builder import Builder

import tvm_tiny


def test_bilinear_resizing_matches_on_helium(tmp_path):
    b = Builder()
    for channels, size, options in [(7, (8, 10), {"HalfPixelCenters": True}), (4, (3, 11), {"AlignCorners": True})]:
        b.RESIZE_BILINEAR(b.input(2, 4, 5, channels), size, shape=(2, *size, channels), **options)
    module = tvm_tiny.compile(b.save(tmp_path / "model.tflite"), "cortex-m55")
    assert {layer.kernel for layer in module.report.layers} == {"resize helium"}
    assert module.verify(b.samples, tolerance=0).passed
