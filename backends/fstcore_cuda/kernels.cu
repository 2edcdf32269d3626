// The passes of the cuda backend. A launch does one step for a whole batch, with a thread for each arc.
//
// A *column* holds a float64 cost for each state, and a kernel gets one column for each input. Blocks are
// whole warps. Every loop that holds a warp operation runs over a multiple of WARP, so all lanes reach it.
// NVRTC has no host headers, so this file uses only built-in types.

typedef unsigned long long u64;
typedef long long i64;

#define WARP 32
#define ALL_LANES 0xffffffffu
#define NO_OFFER 0xffffffffffffffffull
#define NO_PATH __longlong_as_double(0x7ff0000000000000ll)
#define KERNEL extern "C" __global__ void

// Groups of arguments, each a named tuple in the host code. A backward pass swaps source and target.
#define MACHINE const i64 *offsets, const int *source, const int *target, const float *cost, i64 states
#define SETS const i64 *row_starts, const int *slots, const double *entry_costs, const i64 *entry_arcs
#define STEP const i64 *rows, const i64 *work, i64 inputs
#define LEVELS const i64 *level_starts, const int *level_arcs, i64 levels
#define ENDS const int *end_states, const double *end_costs, i64 ends

#define FOR_THREADS(at, count)                                                     \
  for (i64 at = (i64)blockIdx.x * blockDim.x + threadIdx.x; at < (count); \
       at += (i64)gridDim.x * blockDim.x)
#define FOR_WARPS(at, count) FOR_THREADS(at, whole_warps(count))
#define FOR_BLOCK(at, first, last) \
  for (i64 at = (first) + threadIdx.x; at < (first) + whole_warps((last) - (first)); at += blockDim.x)
#define ARC_OF_ROW(row, place) arc_of_row(offsets, row_starts, slots, entry_arcs, row, place)

#ifdef FAST_MATH
__device__ double exponential(double x) { return __expf((float)x); }
__device__ double logarithm(double x) { return __logf((float)x); }
#else
__device__ double exponential(double x) { return exp(x); }
__device__ double logarithm(double x) { return log(x); }
#endif

__device__ i64 whole_warps(i64 count) { return (count + WARP - 1) / WARP * WARP; }

// Return the last index in [low, high) whose value is at most `value`.
__device__ i64 last_at_most(const i64 *values, i64 low, i64 high, i64 value) {
  while (high - low > 1) {
    i64 middle = (low + high) / 2;
    if (values[middle] <= value) low = middle; else high = middle;
  }
  return low;
}

struct Arc { i64 entry, number; };

// Return the arc at a place among those that a row reads. Past the last one, the number is -1.
__device__ Arc arc_of_row(const i64 *offsets, const i64 *row_starts, const int *slots, const i64 *entry_arcs,
                          i64 row, i64 place) {
  Arc arc = {-1, -1};
  i64 first = row_starts[row], last = row_starts[row + 1], at = entry_arcs[first] + place;
  if (at >= entry_arcs[last]) return arc;
  arc.entry = last_at_most(entry_arcs, first, last, at);
  arc.number = offsets[slots[arc.entry]] + at - entry_arcs[arc.entry];
  return arc;
}

// Joining within a warp. Neighbouring lanes with the same cell form a run, whose head does the one atomic.

struct Run { int lane, head, end; };

__device__ Run run_of(i64 cell) {
  int lane = threadIdx.x % WARP;
  i64 left = __shfl_sync(ALL_LANES, cell, lane ? lane - 1 : 0);
  unsigned heads = __ballot_sync(ALL_LANES, lane == 0 || left != cell), so_far = ALL_LANES >> (31 - lane);
  Run run = {lane, 31 - __clz(heads & so_far), heads & ~so_far ? __ffs(heads & ~so_far) - 1 : WARP};
  return run;
}

template <bool sum, class T> __device__ T join_run(Run run, T value) {
  for (int distance = 1; distance < WARP; distance *= 2) {
    T other = __shfl_sync(ALL_LANES, value, (run.lane + distance) % WARP);
    if (run.lane + distance < run.end) value = sum ? value + other : other < value ? other : value;
  }
  return value;
}

__device__ void offer_least(u64 *cells, i64 cell, u64 word) {
  if (!__ballot_sync(ALL_LANES, word != NO_OFFER)) return;
  Run run = run_of(cell);
  word = join_run<false>(run, word);
  if (run.lane == run.head && word != NO_OFFER) atomicMin(cells + cell, word);
}

__device__ double log_add(double a, double b) {
  double low = a < b ? a : b, high = a < b ? b : a;
  return high == NO_PATH ? low : low - logarithm(1 + exponential(low - high));
}

template <bool in_logs> __device__ void atomic_join(double *cell, double value) {
  u64 seen = __double_as_longlong(*cell), assumed;
  do {
    assumed = seen;
    double old = __longlong_as_double(assumed), joined = in_logs ? log_add(old, value) : old + value;
    seen = atomicCAS((u64 *)cell, assumed, (u64)__double_as_longlong(joined));
  } while (seen != assumed);
}

__device__ void atomic_add(double *cell, double value) {
#if __CUDA_ARCH__ >= 600
  atomicAdd(cell, value);
#else
  atomic_join<false>(cell, value);
#endif
}

__device__ void offer_log(double *cells, i64 cell, double cost) {
  if (!__ballot_sync(ALL_LANES, cost < NO_PATH)) return;
  Run run = run_of(cell);
  double least = __shfl_sync(ALL_LANES, join_run<false>(run, cost), run.head);
  double sum = join_run<true>(run, cost < NO_PATH ? exponential(least - cost) : 0.0);
  if (run.lane == run.head && least < NO_PATH) atomic_join<true>(cells + cell, least - logarithm(sum));
}

// Viterbi. An offer is a cost, mapped so that integers order as costs do, with a pointer in its low bits.
// It only chooses the arc: the state's cost is then added up again in full.

__device__ u64 pack(double cost, u64 pointer_mask, i64 pointer) {
  u64 bits = __double_as_longlong(cost + 0.0);  // adding zero turns -0 into 0
  return cost < NO_PATH ? ((bits >> 63 ? ~bits : bits | 1ull << 63) & ~pointer_mask) | pointer : NO_OFFER;
}

__device__ double unpack(u64 word) {
  return word == NO_OFFER ? 0.0 : __longlong_as_double(word >> 63 ? word & ~(1ull << 63) : ~word);
}

// Algorithm 1, the loop over k. Costs count from `least`, each input's best so far, to keep their precision.
KERNEL offer_arcs(MACHINE, SETS, STEP, const double *before, const u64 *least, u64 *offers, u64 pointer_mask) {
  FOR_THREADS(thread, work[inputs] - work[0]) {
    i64 input = last_at_most(work, 0, inputs, work[0] + thread), place = work[0] + thread - work[input];
    Arc arc = ARC_OF_ROW(rows[input], place);
    i64 cell = -1;
    double through = NO_PATH;
    if (arc.number >= 0) {
      cell = input * states + target[arc.number];
      through = before[input * states + source[arc.number]] + cost[arc.number] + entry_costs[arc.entry];
    }
    offer_least(offers, cell, pack(through - unpack(least[input]), pointer_mask, place));
  }
}

KERNEL accept_offers(MACHINE, SETS, STEP, const double *before, u64 *offers, u64 pointer_mask, double *after,
                     int *back, u64 *least) {
  FOR_WARPS(cell, inputs * states) {
    i64 input = cell / states;
    double through = NO_PATH;
    if (input < inputs) {
      if (offers[cell] != NO_OFFER) {
        Arc arc = ARC_OF_ROW(rows[input], offers[cell] & pointer_mask);
        through = before[input * states + source[arc.number]] + cost[arc.number] + entry_costs[arc.entry];
        back[cell] = (int)arc.number;
        offers[cell] = NO_OFFER;
      }
      after[cell] = through;
    }
    offer_least(least, input, pack(through, 0, 0));
  }
}

// A block follows the epsilons of one input, so that its barrier can keep the levels apart.
KERNEL close_best(MACHINE, LEVELS, i64 inputs, double *columns, const u64 *least, u64 *offers,
                  u64 pointer_mask, int *back) {
  for (i64 input = blockIdx.x; input < inputs; input += gridDim.x) {
    double *column = columns + input * states;
    for (i64 level = 0; level < levels; level++) {
      i64 first = level_starts[level], last = level_starts[level + 1];
      FOR_BLOCK(at, first, last) {
        i64 arc = at < last ? level_arcs[at] : -1, cell = arc < 0 ? -1 : input * states + target[arc];
        double through = arc < 0 ? NO_PATH : column[source[arc]] + cost[arc];
        if (arc >= 0 && through >= columns[cell]) through = NO_PATH;
        offer_least(offers, cell, pack(through - unpack(least[input]), pointer_mask, arc));
      }
      __syncthreads();
      for (i64 at = first + threadIdx.x; at < last; at += blockDim.x) {
        i64 arc = level_arcs[at], cell = input * states + target[arc];
        if ((offers[cell] & pointer_mask) == (u64)arc) {
          columns[cell] = column[source[arc]] + cost[arc];
          back[cell] = (int)arc;
          offers[cell] = NO_OFFER;
        }
      }
      __syncthreads();
    }
  }
}

// A warp finds where one input's best path ends.
KERNEL end_best(ENDS, i64 states, i64 inputs, const double *columns, double *costs, int *last_states) {
  FOR_THREADS(thread, inputs * WARP) {
    Run warp = {(int)(thread % WARP), 0, WARP};
    i64 input = thread / WARP;
    double own = NO_PATH;
    int state = 0;
    for (i64 end = warp.lane; end < ends; end += WARP) {
      double through = columns[input * states + end_states[end]] + end_costs[end];
      if (through < own) own = through, state = end_states[end];
    }
    double least = __shfl_sync(ALL_LANES, join_run<false>(warp, own), 0);
    state = join_run<false>(warp, own == least ? state : 0x7fffffff);
    if (warp.lane == 0) costs[input] = least, last_states[input] = state;
  }
}

// Walk the back-pointers. Each path's size goes to `sizes`, and its arcs to `paths` if it has room there.
KERNEL trace(const int *source, i64 states, i64 epsilons, i64 inputs, const i64 *lengths, const i64 *positions,
             const int *back, const double *costs, const int *last_states, i64 *sizes, const i64 *path_starts,
             int *paths) {
  FOR_THREADS(input, inputs) {
    i64 size = 0, t = lengths[input], state = last_states[input];
    while (costs[input] < NO_PATH) {
      int arc = back[(positions[t] + input) * states + state];
      if (arc < 0) break;
      i64 at = path_starts[input + 1] - ++size;
      if (at >= path_starts[input]) paths[at] = arc;
      state = source[arc];
      t -= arc >= epsilons;
    }
    sizes[input] = size;
  }
}

// Forward, backward and expected counts (Algorithm 2), in logs, so nothing can underflow.

// Empty the columns of the first `going` inputs. The rest begin here, from `initial`.
KERNEL open_columns(i64 states, i64 going, i64 inputs, const double *initial, double *columns) {
  FOR_THREADS(cell, inputs * states) columns[cell] = cell < going * states ? NO_PATH : initial[cell % states];
}

KERNEL add_arcs(MACHINE, SETS, STEP, const double *before, double *after, int *alive) {
  FOR_THREADS(thread, work[inputs] - work[0]) {
    i64 input = last_at_most(work, 0, inputs, work[0] + thread);
    Arc arc = ARC_OF_ROW(rows[input], work[0] + thread - work[input]);
    i64 cell = -1;
    double through = NO_PATH;
    if (arc.number >= 0) {
      cell = input * states + target[arc.number];
      through = before[input * states + source[arc.number]] + cost[arc.number] + entry_costs[arc.entry];
    }
    if (through < NO_PATH && !alive[input]) alive[input] = 1;
    offer_log(after, cell, through);
  }
}

KERNEL close_sums(MACHINE, LEVELS, i64 inputs, double *columns) {
  for (i64 input = blockIdx.x; input < inputs; input += gridDim.x) {
    double *column = columns + input * states;
    for (i64 level = 0; level < levels; level++) {
      FOR_BLOCK(at, level_starts[level], level_starts[level + 1]) {
        i64 arc = at < level_starts[level + 1] ? level_arcs[at] : -1;
        offer_log(column, arc < 0 ? -1 : target[arc], arc < 0 ? NO_PATH : column[source[arc]] + cost[arc]);
      }
      __syncthreads();
    }
  }
}

KERNEL end_sums(ENDS, i64 states, i64 inputs, const double *columns, double *totals) {
  FOR_WARPS(thread, inputs * ends) {
    i64 input = thread / ends, end = thread % ends;
    offer_log(totals, input, input < inputs ? columns[input * states + end_states[end]] + end_costs[end] : NO_PATH);
  }
}

__device__ double add_posterior(double *count, double total, double through) {
  double posterior = through < NO_PATH && total < NO_PATH ? exponential(total - through) : 0.0;
  if (posterior > 0) atomic_add(count, posterior);
  return posterior;
}

KERNEL count_arcs(MACHINE, SETS, STEP, const double *alpha, const double *beta, const double *totals,
                  double *arc_counts, double *entry_counts) {
  FOR_THREADS(thread, work[inputs] - work[0]) {
    i64 input = last_at_most(work, 0, inputs, work[0] + thread), column = input * states;
    Arc arc = ARC_OF_ROW(rows[input], work[0] + thread - work[input]);
    double posterior = 0;
    if (arc.number >= 0) {
      double ends = alpha[column + source[arc.number]] + beta[column + target[arc.number]];
      posterior = add_posterior(arc_counts + arc.number, totals[input],
                                ends + cost[arc.number] + entry_costs[arc.entry]);
    }
    Run run = run_of(arc.entry);
    posterior = join_run<true>(run, posterior);
    if (run.lane == run.head && posterior > 0) atomic_add(entry_counts + arc.entry, posterior);
  }
}

KERNEL count_epsilons(MACHINE, i64 epsilons, i64 inputs, const double *alpha, const double *beta,
                      const double *totals, double *arc_counts) {
  FOR_THREADS(thread, inputs * epsilons) {
    i64 input = thread / epsilons, arc = thread % epsilons, column = input * states;
    add_posterior(arc_counts + arc, totals[input], alpha[column + source[arc]] + cost[arc] + beta[column + target[arc]]);
  }
}

KERNEL count_ends(ENDS, i64 states, i64 inputs, const double *alpha, const double *totals, double *final_counts) {
  FOR_THREADS(thread, inputs * ends) {
    i64 input = thread / ends, state = end_states[thread % ends];
    add_posterior(final_counts + state, totals[input], alpha[input * states + state] + end_costs[thread % ends]);
  }
}
