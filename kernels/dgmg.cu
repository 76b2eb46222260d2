// The one translation unit: all kernels form a single module.
#include "candidates.cu"
#include "halo.cu"
#include "invert.cu"
#include "jacobi.cu"
#include "krylov.cu"
#include "patches.cu"
#include "product.cu"
#include "transposed.cu"
