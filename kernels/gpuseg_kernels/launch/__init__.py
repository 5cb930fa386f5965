"""How kernels are compiled and launched.

`cuda` does both with Triton. For the CPU, `cpu` declares and launches kernels, and `compiler` has
Numba turn them into object code, which `cache` stores and `library` loads. So a process that finds
its kernels in the cache never imports Numba. `background` runs the compiler in a process of its own.
"""
