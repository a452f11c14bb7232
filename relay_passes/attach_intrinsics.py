"""Adds a portable definition of each of our intrinsics to the module that calls it."""

import numpy as np
import tvm
import tvm_ffi
from tvm import ir, s_tir, tirx

from tvm_tiny.schedules.kernel.jumps import keeping_jumps
from tvm_tiny.schedules.kernel.microkernel import Microkernel, microkernels_of
from tvm_tiny.schedules.kernel.tir_traversal import calls_to, collect, dtype_of, sequence, shape_of

_WHOLE = "tvm_tiny.scratch_is_whole"


def AttachIntrinsics() -> ir.transform.Pass:
    """Our intrinsics are external calls, whose C only our emitter prints. With this, stock TVM builds and runs them."""
    return tvm.transform.module_pass(_attach, opt_level=0, name="tvm_tiny.AttachIntrinsics")


def is_twin(function: ir.BaseFunc) -> bool:
    """Whether this pass added the function."""
    return _WHOLE in function.attrs and "calling_conv" in function.attrs


def _attach(module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
    result = module.clone()
    for name, function in module.functions_items():
        if isinstance(function, tirx.PrimFunc) and (kernels := microkernels_of(function)):
            result[name] = _keeping_scratch_whole(keeping_jumps(function))
            for kernel in kernels:
                if kernel.symbol not in result:
                    result[kernel.symbol] = _keeping_scratch_whole(keeping_jumps(_taking_pointers(kernel)))
    return result


def _keeping_scratch_whole(function: tirx.PrimFunc) -> tirx.PrimFunc:
    """TVM would shrink a buffer to the one element whose address is passed, unless its data is mentioned too."""

    def in_block(block: s_tir.SBlock) -> s_tir.SBlock:
        body = sequence([*(tirx.Evaluate(buffer.data) for buffer in block.alloc_buffers), block.body])
        rest = (block.init, block.alloc_buffers, block.match_buffers, block.annotations)
        return s_tir.SBlock(block.iter_vars, block.reads, block.writes, block.name_hint, body, *rest)

    def in_sequence(node: tirx.SeqStmt) -> tirx.Stmt:
        buffers = [s.buffer for s in node.seq if isinstance(s, tirx.AllocBuffer) and s.buffer in passed]
        return sequence([node, *(tirx.Evaluate(buffer.data) for buffer in buffers)]) if buffers else node

    if _WHOLE in function.attrs:
        return function
    passed = {call.args[0].source for call in calls_to(function.body, "tirx.address_of")}
    body = tvm_ffi.structural_map(function.body, [(s_tir.SBlock, in_block), (tirx.SeqStmt, in_sequence)])
    return function.with_body(body).with_attr(_WHOLE, True)


def _taking_pointers(kernel: Microkernel) -> tirx.PrimFunc:
    parameters, declarations, views = [], [], {}
    for parameter in kernel.definition.params:
        if tirx.is_buffer_var(parameter):
            dtype = dtype_of(parameter)
            parameters.append(ir.Var(parameter.name, ir.PointerType(ir.PrimType(dtype), "global")))
            views[parameter] = tirx.decl_buffer(
                shape_of(parameter), dtype, parameter.name, data_alignment=np.dtype(dtype).itemsize
            )
            declarations.append(tirx.DeclBuffer(views[parameter], data=parameters[-1]))
        else:
            parameters.append(parameter)
    for array in (allocation.buffer for allocation in collect(kernel.definition.body, tirx.AllocBuffer)):
        views[array] = tirx.decl_buffer(shape_of(array), dtype_of(array), array.name)  # TVM's scope for the stack
    body = tvm_ffi.structural_map(kernel.definition.body, (ir.Var, lambda variable: views.get(variable, variable)))
    # TVM tells LLVM that different buffers never overlap, so the body must not be inlined where its callers' are seen.
    apart = tirx.AttrStmt(0, "compute_scope", f"{kernel.symbol}_body", sequence([*declarations, body]))
    # Any calling convention but the default keeps TVM from wrapping the function in its packed one.
    attributes = {"global_symbol": kernel.symbol, "calling_conv": int(ir.CallingConv.C_PACKED_FUNC)}
    return tirx.PrimFunc(parameters, apart, ir.PrimType("int32")).with_attr(attributes)
