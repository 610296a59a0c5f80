"""A stand-in for CuPy and a CUDA device. What passes on it is not a GPU result."""
