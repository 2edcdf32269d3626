// The paper's GPU decoder: one sentence at a time, a launch for each token, and a thread for each arc.

typedef unsigned long long u64;
typedef long long i64;

#define KERNEL extern "C" __global__ void
#define ARCS const int *source, const int *target, const float *cost, i64 first, i64 last
#define FOR_ARCS(k) \
  for (i64 k = first + (i64)blockIdx.x * blockDim.x + threadIdx.x; k < last; k += (i64)gridDim.x * blockDim.x)
#define NO_PATH __uint_as_float(0x7f800000u)

// A word has a float32 cost above a back-pointer. As in the paper, no cost may be negative.
KERNEL paper_viterbi(ARCS, const u64 *before, u64 *after) {
  FOR_ARCS(k) {
    float through = __uint_as_float(before[source[k]] >> 32) + cost[k];
    if (through < NO_PATH) atomicMin(after + target[k], (u64)__float_as_uint(through) << 32 | k);
  }
}

// The first thread walks back from the last row, whose state 0 has the best of the final states.
KERNEL paper_trace(const int *source, const int *finals, const u64 *words, i64 states, i64 length, int *path) {
  if (blockIdx.x || threadIdx.x) return;
  u64 word = words[(length + 1) * states];
  path[length] = __uint_as_float(word >> 32) < NO_PATH;
  for (i64 t = length, state = path[length] ? finals[(unsigned)word] : 0; t && path[length]; t--) {
    path[t - 1] = (int)words[t * states + state];
    state = source[path[t - 1]];
  }
}

KERNEL paper_sum(ARCS, const float *before, float *after) {
  FOR_ARCS(k) {
    float through = before[source[k]] + cost[k];
    if (!(through < NO_PATH)) continue;
    unsigned *cell = (unsigned *)after + target[k], seen = *cell, assumed;
    do {
      assumed = seen;
      float old = __uint_as_float(assumed);
      seen = atomicCAS(cell, assumed, __float_as_uint(fminf(old, through) - log1pf(expf(-fabsf(old - through)))));
    } while (seen != assumed);
  }
}

KERNEL paper_count(ARCS, const float *alpha, const float *beta, const float *total, double *counts) {
  FOR_ARCS(k) {
    float through = alpha[source[k]] + cost[k] + beta[target[k]];
    if (through < NO_PATH) counts[k] += expf(*total - through);
  }
}
