// What the kernels of both schemes share. NVRTC has no host headers, so only built-in types are used.

typedef unsigned long long u64;
typedef long long i64;

#define WARP 32
#define ALL_LANES 0xffffffffu
#define NO_PATH __longlong_as_double(0x7ff0000000000000ll)
#define KERNEL extern "C" __global__ void

// Groups of arguments in capitals, such as this one, are named tuples in the host code.
#define SETS const i64 *row_starts, const int *slots, const double *entry_costs

#define FOR_THREADS(at, count) \
  for (i64 at = (i64)blockIdx.x * blockDim.x + threadIdx.x; at < (count); at += (i64)gridDim.x * blockDim.x)

template <bool largest, class T> __device__ T across_warp(T value) {
  for (int distance = WARP / 2; distance; distance /= 2) {
    T other = __shfl_sync(ALL_LANES, value, (threadIdx.x % WARP) ^ distance);
    if (largest ? other > value : other < value) value = other;
  }
  return value;
}

__device__ void atomic_add(double *cell, double value) {
#if __CUDA_ARCH__ >= 600
  atomicAdd(cell, value);
#else
  u64 seen = __double_as_longlong(*cell), assumed;
  do {
    assumed = seen;
    seen = atomicCAS((u64 *)cell, assumed, (u64)__double_as_longlong(__longlong_as_double(assumed) + value));
  } while (seen != assumed);
#endif
}
