"""Optional C++ kernels for x86-64 processors. All that they do, JAX does without them, slower."""
