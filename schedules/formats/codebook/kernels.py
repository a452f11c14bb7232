"""2-bit codebooks: four centroids for each group of weights, and an index for each weight."""

from collections.abc import Iterator

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.formats.matrix import Linear, MatrixKernel
from tvm_tiny.schedules.formats.tiled.int8 import int8_coding
from tvm_tiny.schedules.formats.tiled.product import RowProducts, tile_shapes, tiled_kernel, tiled_products

from .codebooks import Codebooks
from .helium import direct_product
from .panels import panel_kernels
from .plane_sums import plane_sum_kernels
from .subset_sums import subset_sum_kernels
from .tiles import CodebookTiles

_MOST_ROWS_BY_GATHERS = 3  # beyond this, Helium's tables are never fastest, and they are never smallest


def codebook_kernels(linear: Linear, rows: int, core: Core) -> Iterator[MatrixKernel]:
    """Kernels that take a row at a time, and kernels that share each decoding between rows."""
    codebooks = Codebooks.find(linear.weights)
    if codebooks is None or codebooks.nbytes >= linear.weights.size:
        return
    requantiser, coding = Requantiser.plan(linear.requantisation, core), int8_coding(linear, core)

    def tiles(width: int) -> CodebookTiles:
        return CodebookTiles(linear.outputs, linear.depth, width, coding, requantiser, codebooks=codebooks)

    if core.isa is Isa.HELIUM:
        for product in tiled_products(tiles(4), 1, core):
            products = RowProducts(product, rows, core, direct_product)
            yield tiled_kernel("codebook", codebooks.description, codebooks.nbytes, linear, products)
    if rows <= _MOST_ROWS_BY_GATHERS or core.isa is not Isa.HELIUM:
        yield from subset_sum_kernels(codebooks, linear, rows, core)
        yield from plane_sum_kernels(codebooks, linear, rows, core)
    height, width = next(shape for shape in tile_shapes(core, coding) if shape[0] <= rows)
    if rows > 1 or core.isa is not Isa.HELIUM:
        yield from panel_kernels(tiles(width), linear, rows, height, core)
