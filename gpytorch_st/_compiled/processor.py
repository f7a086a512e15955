"""What the processor that the loops are compiled for is good at."""

import functools

from llvmlite.binding import get_host_cpu_name
from numba import config
from numba.core.codegen import get_host_cpu_features


@functools.cache
def tile_height() -> int:
    """The rows of a tile in `products` that fill its registers; zero without AVX-512 or AVX2."""
    features = (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
    return 8 if "+avx512f" in features else 6 if {"+avx2", "+fma"} <= set(features) else 0


@functools.cache
def is_amd() -> bool:
    """Whether it is one of AMD's Zen family, on which MKL multiplies at about half the possible speed."""
    return get_host_cpu_name().startswith("znver")
