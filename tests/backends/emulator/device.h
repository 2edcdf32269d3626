// What CUDA gives a kernel, for g++. Threads are fibers, run in a shuffled order by scheduler.cpp.
#include <cmath>
#include <cstring>
#include <string>
#include <type_traits>
#include <utility>

#define __global__
#define __device__

struct Index { unsigned x; };
extern Index threadIdx, blockIdx, blockDim, gridDim;

const unsigned long long *exchange(unsigned mask, unsigned long long word);  // every lane's word
void __syncthreads();
static inline void __syncwarp() { exchange(~0u, 0); }
unsigned atomicMin(unsigned *cell, unsigned value);
unsigned atomicMax(unsigned *cell, unsigned value);
unsigned atomicCAS(unsigned *cell, unsigned assumed, unsigned value);
float atomicAdd(float *cell, float value);
unsigned long long atomicMin(unsigned long long *cell, unsigned long long value);
unsigned long long atomicCAS(unsigned long long *cell, unsigned long long assumed, unsigned long long value);
#if __CUDA_ARCH__ >= 600
double atomicAdd(double *cell, double value);
#endif

template <class To, class From> static inline To same_bits(From from) {
  To to = 0;
  std::memcpy(&to, &from, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
  return to;
}

template <class T> static inline T __shfl_sync(unsigned mask, T value, int lane) {
  return same_bits<T>(exchange(mask, same_bits<unsigned long long>(value))[lane & 31]);
}
unsigned __ballot_sync(unsigned mask, bool vote);

static inline double __longlong_as_double(long long bits) { return same_bits<double>(bits); }
static inline long long __double_as_longlong(double value) { return same_bits<long long>(value); }
static inline unsigned __float_as_uint(float value) { return same_bits<unsigned>(value); }
static inline float __uint_as_float(unsigned bits) { return same_bits<float>(bits); }
static inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
static inline int __clz(unsigned bits) { return bits ? __builtin_clz(bits) : 32; }
static inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
static inline double __dmul_rn(double a, double b) { return a * b; }
#define __expf expf
#define __logf logf

// A kernel's parameters as NumPy type codes, such as "*f8 i8 ", and a call with them from memory.
template <class T> std::string type_code() {
  using Item = std::remove_cv_t<std::remove_pointer_t<T>>;
  const char *kind = std::is_floating_point_v<Item> ? "f" : std::is_signed_v<Item> ? "i" : "u";
  return (std::is_pointer_v<T> ? "*" : "") + (kind + std::to_string(sizeof(Item))) + " ";
}

template <class... T> const char *signature(void (*)(T...)) {
  static std::string codes = (type_code<T>() + ...);
  return codes.c_str();
}

template <class... T, size_t... at> void call(void (*kernel)(T...), const unsigned long long *words, std::index_sequence<at...>) {
  kernel(same_bits<T>(words[at])...);
}

template <class... T> void call(void (*kernel)(T...), const unsigned long long *words) {
  call(kernel, words, std::index_sequence_for<T...>());
}

#define EXPORT(kernel)                                                             \
  extern "C" const char *signature_##kernel() { return signature(kernel); } \
  extern "C" void call_##kernel(const unsigned long long *words) { call(kernel, words); }
