// A warp's 32 lanes are 32 inputs. A column lies as [tile][row][lane], so a warp reads an arc once, loads one
// full line of scores, and joins them in a register. It owns its row, so it stores once and needs no atomic.
// plans.py says what the rows, segments and tasks are, and grid.py how inputs are placed in lanes.

#define BREAK -1  // in place of a row of labels: the step that ends one input and begins the next

// Lower bounds on the best costs, in whole units. Rounding down and capping keep a bound a bound.
struct Bounds {
  typedef unsigned T;
  enum : unsigned { NEVER = 1u << 30, DEAD = 5u << 27, CAP = 1u << 28, HEAVIEST = 1u << 27 };
  __device__ static T zero() { return NEVER; }
  __device__ static T one() { return 0; }
  __device__ static T join(T a, T b) { return a < b ? a : b; }
  __device__ static T times(T a, T b) { return a + b; }
  __device__ static T settled(T value) { return value >= DEAD ? NEVER : value < CAP ? value : CAP; }
  __device__ static unsigned peak(T value) { return NEVER - value; }
  __device__ static bool is_small(T) { return false; }
  // Every live score is at least the column's least, so taking that off cannot wrap a sum round.
  __device__ static T scale(unsigned peak) { return peak ? peak - NEVER : 0; }
  __device__ static T weight(double cost, double units) {
    return cost * units < HEAVIEST ? (T)(cost * units) : HEAVIEST;
  }
};

#ifdef FAST_MATH
typedef float real;
#define SMALL 1.1641532182693481e-10f  // 2^-33
#define BIAS 127
#define FRACTION_BITS 23
#define HIGH_WORD(value) __float_as_uint(value)
#define FROM_HIGH_WORD(word) __uint_as_float(word)
#else
typedef double real;
#define SMALL 4.909093465297727e-91  // 2^-300
#define BIAS 1023
#define FRACTION_BITS 20
#define HIGH_WORD(value) (unsigned)((u64)__double_as_longlong(value) >> 32)
#define FROM_HIGH_WORD(word) __longlong_as_double((i64)(word) << 32)
#endif

// Probabilities, rescaled at each step by a power of two, which rounds nothing.
struct Sums {
  typedef real T;
  __device__ static T zero() { return 0; }
  __device__ static T one() { return 1; }
  __device__ static T join(T a, T b) { return a + b; }
  __device__ static T times(T a, T b) { return a * b; }
  __device__ static T settled(T value) { return value; }
  __device__ static unsigned peak(T value) { return HIGH_WORD(value); }
  __device__ static bool is_small(T value) { return value > 0 && value < SMALL; }
  __device__ static T scale(unsigned peak) {
    int exponent = (int)(peak >> FRACTION_BITS) - BIAS;
    return FROM_HIGH_WORD((unsigned)(BIAS - (exponent < -40 ? -40 : exponent > 40 ? 40 : exponent)) << FRACTION_BITS);
  }
  __device__ static T weight(double cost, double) { return (T)exp(-cost); }
};

#define TASKS(T) const unsigned *task_starts, const int *task_rows, unsigned tasks, const unsigned *segment_starts, \
                 const int *segment_slots, const int *sources, const T *weights
#define TASKS_GIVEN task_starts, task_rows, tasks, segment_starts, segment_slots, sources, weights
#define COLUMNS(T) unsigned tiles, const T *before, i64 before_rows, const T *table, i64 table_rows, T *after, \
                   i64 after_rows, unsigned *peaks
#define COLUMNS_GIVEN tiles, before, before_rows, table, table_rows, after, after_rows, peaks

// Each row of `after` becomes the join over its segments of (the slot's weight in `table`) times (the join
// over the segment's arcs of the source's score times the arc's weight). `finish` has the last word on it.
template <class S, class Finish>
__device__ void pull(TASKS(typename S::T), COLUMNS(typename S::T), Finish finish) {
  typedef typename S::T T;
  unsigned tile = blockIdx.x % tiles, lane = threadIdx.x % WARP, warps = blockDim.x / WARP, peak = 0;
  before += tile * before_rows * WARP + lane, table += tile * table_rows * WARP + lane;
  i64 cells = tile * after_rows * WARP + lane;
#pragma unroll 1
  for (unsigned task = blockIdx.x / tiles * warps + threadIdx.x / WARP; task < tasks; task += gridDim.x / tiles * warps) {
    T value = S::zero();
#pragma unroll 1
    for (unsigned segment = task_starts[task], last = task_starts[task + 1]; segment < last; segment++) {
      T weight = table[(i64)segment_slots[segment] * WARP], joined = S::zero();
      if (weight == S::zero()) continue;
      const int *source = sources + segment_starts[segment];
      const T *cost = weights + segment_starts[segment];
      unsigned left = segment_starts[segment + 1] - segment_starts[segment];
#define THROUGH(k) S::times(before[(i64)source[k] * WARP], cost[k])
#pragma unroll 1
      for (; left >= 4; left -= 4, source += 4, cost += 4)
        joined = S::join(S::join(S::join(S::join(joined, THROUGH(0)), THROUGH(1)), THROUGH(2)), THROUGH(3));
#pragma unroll 1
      for (; left; left--, source++, cost++) joined = S::join(joined, THROUGH(0));
      value = S::join(value, S::times(joined, weight));
    }
    i64 cell = cells + (i64)task_rows[task] * WARP;
    after[cell] = value = finish(S::settled(value), task_rows[task], cell, tile * WARP + lane);
    if (S::peak(value) > peak) peak = S::peak(value);
  }
  if (peak > peaks[tile * WARP + lane]) atomicMax(peaks + tile * WARP + lane, peak);
}

KERNEL pull_bounds(TASKS(unsigned), COLUMNS(unsigned)) {
  pull<Bounds>(TASKS_GIVEN, COLUMNS_GIVEN, [](unsigned value, int, i64, unsigned) { return value; });
}

// `floors` is more than underflow can have lost, for an upper bound, or else zero.
KERNEL pull_sums(TASKS(real), COLUMNS(real), const real *floors, int *doubts) {
  pull<Sums>(TASKS_GIVEN, COLUMNS_GIVEN, [=](real value, int, i64, unsigned lane) {
    if (Sums::is_small(value)) doubts[lane] = 1;
    return value + floors[lane];
  });
}

// Beta is scaled so that alpha x beta is a posterior. It is set to 0 where alpha all but is, lest it overflow.
KERNEL pull_beta(TASKS(real), COLUMNS(real), const real *alpha, i64 alpha_rows, int states, real least) {
  pull<Sums>(TASKS_GIVEN, COLUMNS_GIVEN, [=](real value, int row, i64, unsigned lane) {
    return row >= states || alpha[(lane / WARP * alpha_rows + row) * WARP + lane % WARP] >= least ? value : 0;
  });
}

#define OPENING(T) const i64 *old_rows, const i64 *rows, const unsigned *peaks, T *table, i64 table_rows, T *before, \
                   i64 before_rows, int seed_row, int seed_slot, const T *seeds, int end_row, int end_slot, T *ends
#define OPENING_GIVEN old_rows, rows, peaks, table, table_rows, before, before_rows, seed_row, seed_slot, seeds, \
                      end_row, end_slot, ends

// A block lays out the weights of one lane's next step, with the rescaling folded in. It also notes what the
// last step brought to the row where inputs end, and seeds the row where they begin.
template <class S> __device__ bool open_step(SETS, OPENING(typename S::T), double units) {
  unsigned lane = blockIdx.x;
  table += lane / WARP * table_rows * WARP + lane % WARP, before += lane / WARP * before_rows * WARP + lane % WARP;
  i64 old = old_rows[lane], row = rows[lane];
  if (old >= 0)
    for (i64 entry = row_starts[old] + threadIdx.x, last = row_starts[old + 1]; entry < last; entry += blockDim.x)
      table[(i64)slots[entry] * WARP] = S::zero();
  __syncthreads();
  typename S::T scale = S::scale(peaks[lane]);
  bool small = false;
  if (row >= 0)
    for (i64 entry = row_starts[row] + threadIdx.x, last = row_starts[row + 1]; entry < last; entry += blockDim.x) {
      if (entry_costs[entry] == NO_PATH) continue;
      typename S::T weight = S::weight(entry_costs[entry], units);
      small = small || weight == S::zero() || S::is_small(weight);
      table[(i64)slots[entry] * WARP] = S::times(weight, scale);
    }
  if (threadIdx.x == 0) {
    ends[lane] = before[(i64)end_row * WARP];
    before[(i64)seed_row * WARP] = seeds[lane];
    table[(i64)seed_slot * WARP] = row == BREAK ? S::one() : S::zero();
    table[(i64)end_slot * WARP] = row == BREAK ? scale : S::zero();
  }
  return small;
}

KERNEL open_bounds(SETS, OPENING(unsigned), double units) {
  open_step<Bounds>(row_starts, slots, entry_costs, OPENING_GIVEN, units);
}

KERNEL open_sums(SETS, OPENING(real), real floor, real *floors, int *doubts) {
  if (open_step<Sums>(row_starts, slots, entry_costs, OPENING_GIVEN, 0)) doubts[blockIdx.x] = 1;
  real scale = Sums::scale(peaks[blockIdx.x]);
  if (threadIdx.x == 0) floors[blockIdx.x] = scale > 1 ? floor * scale : floor;
}

// A thread adds up one arc's posterior over all the lanes, so it needs neither a shuffle nor an atomic.
KERNEL count_in_lanes(const int *lefts, const int *rights, const real *weights, i64 arcs, unsigned tiles,
                      const real *alpha, i64 alpha_rows, const real *beta, i64 beta_rows, double *counts) {
  FOR_THREADS(arc, arcs) {
    real total = 0, weight = weights[arc];
    for (unsigned tile = 0; tile < tiles; tile++) {
      const real *left = alpha + (tile * alpha_rows + lefts[arc]) * WARP;
      const real *right = beta + (tile * beta_rows + rights[arc]) * WARP;
      for (int lane = 0; lane < WARP; lane++) total += left[lane] * weight * right[lane];
    }
    counts[arc] += total;
  }
}

// A block adds the posteriors of one lane's entries. `through` has them for each slot, but for its weight.
KERNEL count_entries(SETS, const i64 *rows, const real *table, i64 table_rows, const real *through,
                     i64 through_rows, double *counts) {
  i64 lane = blockIdx.x, row = rows[lane];
  if (row < 0) return;
  for (i64 entry = row_starts[row] + threadIdx.x; entry < row_starts[row + 1]; entry += blockDim.x) {
    real weight = table[(lane / WARP * table_rows + slots[entry]) * WARP + lane % WARP];
    real posterior = weight > 0 ? weight * through[(lane / WARP * through_rows + slots[entry]) * WARP + lane % WARP] : 0;
    if (posterior > 0) atomic_add(counts + entry, posterior);
  }
}

// Return the entry of a slot in a row, or -1.
__device__ i64 entry_of(const i64 *row_starts, const int *slots, i64 row, int slot) {
  for (i64 low = row_starts[row], high = row_starts[row + 1]; low < high;) {
    i64 middle = (low + high) >> 1;
    if (slots[middle] == slot) return middle;
    if (slots[middle] < slot) low = middle + 1; else high = middle;
  }
  return -1;
}

enum { TOP, LENGTH, LANE, MARGIN, FIRST_LINK, ROOM, INPUT_SIZE };  // the numbers that `inputs` gives for each
enum { TO, FROM, ARC, ENTRY, LINK_SIZE };

// A warp walks back from the end of one input, and lists every link whose bound is within the margin of its
// node's. A node is (position << 32 | state), and states are numbered so that all links lead to higher nodes.
// So the nodes are taken in falling order, and the links found so far are the queue. Too many give size -1.
KERNEL mark_links(SETS, const unsigned *into, const unsigned *group_starts, const int *group_slots,
                  const int *sources, const unsigned *weights, const unsigned *columns, i64 column_rows,
                  const unsigned *peaks, const i64 *rows, i64 lanes, double units, int end_row, int end_slot,
                  int epsilon_slot, const i64 *inputs, i64 count, i64 *all_links, i64 *sizes) {
  FOR_THREADS(thread, count * WARP) {
    const i64 *input = inputs + thread / WARP * INPUT_SIZE;
    i64 *links = all_links + input[FIRST_LINK] * LINK_SIZE, lane = input[LANE], own = thread % WARP;
    const unsigned *scores = columns + ((input[TOP] + 1) * lanes + lane / WARP * WARP) * column_rows + lane % WARP;
    i64 node = (input[LENGTH] + 1) << 32 | end_row, size = 0, older = 0, newer = 0;
    while (node >= 0 && size <= input[ROOM]) {
      i64 t = node >> 32, step = (input[TOP] + t) * lanes + lane;
      int state = (int)node;
      unsigned score = scores[t * lanes * column_rows + (i64)state * WARP];
      for (unsigned group = into[state]; group < into[state + 1] && score != Bounds::NEVER; group++) {
        int slot = group_slots[group];
        i64 entry = -1, from = slot == epsilon_slot ? t : t - 1;
        unsigned weight = slot == epsilon_slot ? 0 : Bounds::scale(peaks[step]);
        if (slot != epsilon_slot && slot != end_slot) {
          entry = t ? entry_of(row_starts, slots, rows[step], slot) : -1;
          if (entry < 0 || entry_costs[entry] == NO_PATH) continue;
          weight += Bounds::weight(entry_costs[entry], units);
        }
        const unsigned *before = scores + from * lanes * column_rows;
#pragma unroll 1
        for (unsigned first = group_starts[group], last = group_starts[group + 1]; first < last; first += WARP) {
          unsigned k = first + own;
          bool near = k < last && before[(i64)sources[k] * WARP] + weights[k] + weight <= score + input[MARGIN];
          unsigned votes = __ballot_sync(ALL_LANES, near);
          i64 at = size + __popc(votes & ((1u << own) - 1));
          if (near && at < input[ROOM]) {
            i64 *link = links + at * LINK_SIZE;
            link[TO] = node, link[FROM] = from << 32 | sources[k], link[ARC] = k, link[ENTRY] = entry;
          }
          size += __popc(votes);
        }
      }
      __syncwarp();
      i64 next = -1;
      for (i64 at = older + own; at < size && at < input[ROOM]; at += WARP) {
        i64 from = links[at * LINK_SIZE + FROM];
        if (from < node && from > next) next = from;
      }
      node = across_warp<true>(next);
      if (node >> 32 < t) older = newer, newer = size;
    }
    if (own == 0) sizes[thread / WARP] = size <= input[ROOM] ? size : -1;
  }
}
