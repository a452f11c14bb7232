"""Layers with no tuned kernel: TVM's own TIR, and kernels that users bring."""
