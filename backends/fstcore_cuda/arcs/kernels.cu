// A thread for each arc, for a batch that is too small to fill the lanes and for what they leave undecided.
//
// A *column* holds a float64 cost for each state, and a kernel gets one column for each input. Blocks are
// whole warps. Every loop that holds a warp operation runs over a multiple of WARP, so all lanes reach it.

// A backward pass swaps source and target.
#define MACHINE const int *source, const int *target, const float *cost, i64 states
#define CHUNKS const unsigned *chunk_heads, const int *chunk_entries, const int *entry_arcs
#define STEP const i64 *steps, int inputs
#define LEVELS const i64 *level_starts, const int *level_arcs, i64 levels
#define ENDS const int *end_states, const double *end_costs, i64 ends

#define FOR_WARPS(at, count) FOR_THREADS(at, whole_warps(count))
#define FOR_BLOCK(at, first, last) \
  for (i64 at = (first) + threadIdx.x; at < (first) + whole_warps((last) - (first)); at += blockDim.x)

// A step reads the arcs of its row's entries end to end, and a warp takes a *chunk* of 32. The blocks go to
// the inputs in turn. `steps` gives five numbers for each input.
enum { FIRST_CHUNK, FIRST_PATTERN, FIRST_ENTRY, ARCS, CHUNKS_END, STEP_SIZE };
#define FOR_PLACES(place)                                                                        \
  int input = blockIdx.x % inputs;                                                               \
  const i64 *step = steps + input * STEP_SIZE;                                                   \
  for (unsigned place = blockIdx.x / inputs * blockDim.x + threadIdx.x, end = step[CHUNKS_END]; \
       place < end; place += gridDim.x / inputs * blockDim.x)
#define ARC_AT(place) arc_at(chunk_heads, chunk_entries, entry_arcs, step, place)

#ifdef FAST_MATH
__device__ double exponential(double x) { return __expf((float)x); }
__device__ double logarithm(double x) { return __logf((float)x); }
#else
__device__ double exponential(double x) { return exp(x); }
__device__ double logarithm(double x) { return log(x); }
#endif

__device__ i64 whole_warps(i64 count) { return (count + WARP - 1) / WARP * WARP; }

struct Arc { i64 entry; int number; };

// A chunk has a bit for each lane at which an entry begins. Past the last arc, the number is -1.
__device__ Arc arc_at(const unsigned *chunk_heads, const int *chunk_entries, const int *entry_arcs,
                      const i64 *step, unsigned place) {
  Arc arc = {-1, -1};
  if (place >= (unsigned)step[ARCS]) return arc;
  i64 chunk = step[FIRST_CHUNK] + place / WARP;
  int entry = chunk_entries[chunk] + __popc(chunk_heads[chunk] << (WARP - 1 - place % WARP));
  arc.entry = step[FIRST_ENTRY] + entry;
  arc.number = entry_arcs[step[FIRST_PATTERN] + entry] + (int)place;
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

template <bool sum> __device__ double join_run(Run run, double value) {
  for (int distance = 1; distance < WARP; distance *= 2) {
    double other = __shfl_sync(ALL_LANES, value, (run.lane + distance) % WARP);
    if (run.lane + distance < run.end) value = sum ? value + other : other < value ? other : value;
  }
  return value;
}

__device__ double log_add(double a, double b) {
  double low = a < b ? a : b, high = a < b ? b : a;
  return high == NO_PATH ? low : low - logarithm(1 + exponential(low - high));
}

__device__ void atomic_log_add(double *cell, double value) {
  u64 seen = __double_as_longlong(*cell), assumed;
  do {
    assumed = seen;
    double joined = log_add(__longlong_as_double(assumed), value);
    seen = atomicCAS((u64 *)cell, assumed, (u64)__double_as_longlong(joined));
  } while (seen != assumed);
}

__device__ void offer_log(double *cells, i64 cell, double cost) {
  if (!__ballot_sync(ALL_LANES, cost < NO_PATH)) return;
  Run run = run_of(cell);
  double least = __shfl_sync(ALL_LANES, join_run<false>(run, cost), run.head);
  double sum = join_run<true>(run, cost < NO_PATH ? exponential(least - cost) : 0.0);
  if (run.lane == run.head && least < NO_PATH) atomic_log_add(cells + cell, least - logarithm(sum));
}

// Viterbi, in two passes a step. The first finds each state's cost in full, and the second the first arc that
// has it, so no bit of a cost gives way to a pointer. A column holds costs as integers that order as they do.

__device__ u64 ordered(double cost) {
  u64 bits = __double_as_longlong(cost + 0.0);  // adding zero turns -0 into 0
  return bits >> 63 ? ~bits : bits | 1ull << 63;
}

__device__ double cost_of(u64 word) { return __longlong_as_double(word >> 63 ? word & ~(1ull << 63) : ~word); }

__device__ void offer(u64 *cell, double cost) {
  if (ordered(cost) < *cell) atomicMin(cell, ordered(cost));
}

// As unsigned numbers, the pointers of reading arcs come before those of epsilons, as the tie rule has it.
__device__ void point(unsigned *back, u64 best, double cost, unsigned pointer) {
  if (cost < NO_PATH && ordered(cost) == best) atomicMin(back, pointer);
}

// Algorithm 1, the loop over k.
KERNEL relax_arcs(MACHINE, CHUNKS, STEP, const double *entry_costs, const u64 *before, u64 *after) {
  FOR_PLACES(place) {
    Arc arc = ARC_AT(place);
    if (arc.number < 0) continue;
    double through = cost_of(before[input * states + source[arc.number]]) + cost[arc.number];
    offer(after + input * states + target[arc.number], through + entry_costs[arc.entry]);
  }
}

KERNEL point_arcs(MACHINE, CHUNKS, STEP, const double *entry_costs, const u64 *before, const u64 *after,
                  int epsilons, unsigned *back, int *alive) {
  FOR_PLACES(place) {
    Arc arc = ARC_AT(place);
    if (arc.number < 0) continue;
    i64 cell = input * states + target[arc.number];
    double through = cost_of(before[input * states + source[arc.number]]) + cost[arc.number];
    through += entry_costs[arc.entry];
    if (through < NO_PATH && !alive[input]) alive[input] = 1;
    point(back + cell, after[cell], through, arc.number - epsilons);
  }
}

// A block follows the epsilons of one input, so that its barrier can keep the levels apart.
KERNEL close_best(MACHINE, LEVELS, i64 inputs, u64 *columns, int epsilons, unsigned *back) {
  for (i64 input = blockIdx.x; input < inputs; input += gridDim.x) {
    u64 *column = columns + input * states;
    for (i64 level = 0; level < levels; level++) {
      for (i64 at = level_starts[level] + threadIdx.x; at < level_starts[level + 1]; at += blockDim.x)
        offer(column + target[level_arcs[at]], cost_of(column[source[level_arcs[at]]]) + cost[level_arcs[at]]);
      __syncthreads();
    }
    for (i64 arc = threadIdx.x; arc < epsilons; arc += blockDim.x) {
      double through = cost_of(column[source[arc]]) + cost[arc];
      point(back + input * states + target[arc], column[target[arc]], through, (unsigned)(arc - epsilons - 1));
    }
  }
}

// A warp finds where one input's best path ends.
KERNEL end_best(ENDS, i64 states, i64 inputs, const u64 *columns, double *costs, int *last_states) {
  FOR_THREADS(thread, inputs * WARP) {
    i64 input = thread / WARP;
    double own = NO_PATH;
    int state = 0;
    for (i64 end = thread % WARP; end < ends; end += WARP) {
      double through = cost_of(columns[input * states + end_states[end]]) + end_costs[end];
      if (through < own) own = through, state = end_states[end];
    }
    double least = across_warp<false>(own);
    state = across_warp<false>(own == least ? state : 0x7fffffff);
    if (thread % WARP == 0) costs[input] = least, last_states[input] = state;
  }
}

// Walk the back-pointers. Each path's size goes to `sizes`, and its arcs to `paths` if it has room there.
KERNEL trace(const int *source, i64 states, i64 epsilons, i64 inputs, const i64 *lengths, const i64 *positions,
             const unsigned *back, const double *costs, const int *last_states, i64 *sizes, const i64 *path_starts,
             int *paths) {
  FOR_THREADS(input, inputs) {
    i64 size = 0, t = lengths[input], state = last_states[input];
    while (costs[input] < NO_PATH) {
      int pointer = (int)back[(positions[t] + input) * states + state];
      if (pointer == -1) break;
      int arc = pointer + (int)epsilons + (pointer < 0);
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

KERNEL add_arcs(MACHINE, CHUNKS, STEP, const double *entry_costs, const double *before, double *after,
                int *alive) {
  FOR_PLACES(place) {
    Arc arc = ARC_AT(place);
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

KERNEL count_arcs(MACHINE, CHUNKS, STEP, const double *entry_costs, const double *alpha, const double *beta,
                  const double *totals, double *arc_counts, double *entry_counts) {
  FOR_PLACES(place) {
    Arc arc = ARC_AT(place);
    i64 column = input * states;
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
