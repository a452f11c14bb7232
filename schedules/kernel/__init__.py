"""What kernels are written with: TVMScript, assembly, microkernels, and loops over rows."""
