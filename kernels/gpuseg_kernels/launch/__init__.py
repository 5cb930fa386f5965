"""How kernels are compiled and launched: by Numba in `cpu`, and by Triton in `cuda`."""
