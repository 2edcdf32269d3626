// A graph for each item. A block takes one graph through its frames, so a launch serves the whole batch.
//
// Beta is the forward pass of the reversed graph over the reversed frames, so it runs beside alpha, in a block
// of its own. One thread owns each sum and adds it up in a fixed order, so no result depends on the batch.
// Costs are float64. Only their differences go through exp and log, in the type T of the log-probabilities.

// A row of `graphs`. With n items, row i is item i's graph, and row n + i is that graph reversed.
struct Graph {
  i64 first_state, states;  // in the arrays that hold the states of all the graphs
  i64 first_level, last_level;
  i64 first_group, groups;  // a group is the arcs that read one column
  i64 frames, first_frame, frame_stride;  // the last two count values of `log_probs`
  i64 first_cell, row_mask;  // position t has row `t & row_mask` of the graph's table
};

// The arcs into each state. A source is numbered within its graph, and an epsilon has the column -1.
#define GRAPH_ARCS const i64 *arc_starts, const int *sources, const int *targets, const int *columns, const double *costs
// Epsilons into the states of a level come from earlier levels.
#define GRAPH_STATES const i64 *level_starts, const int *level_states, const double *initial, const double *final_costs
#define GRAPH_GROUPS const i64 *group_starts, const i64 *group_arcs

// The blocks go to the items in turn, and an item's threads share out its `count` pieces of work.
#define FOR_ITEM_THREADS(at, count) \
  for (i64 at = blockIdx.x / items * blockDim.x + threadIdx.x; at < (count); at += gridDim.x / items * blockDim.x)

// The fast exponential loses accuracy only far below 0, where its result is too small to change a sum.
__device__ float exp_of(float x) { return __expf(x); }
__device__ double exp_of(double x) { return exp(x); }
__device__ float log1p_of(float x) { return log1pf(x); }
__device__ double log1p_of(double x) { return log1p(x); }

// A sum of probabilities, kept as (1 + rest) times the probability of the least cost.
template <class T> struct LogSum {
  double least = NO_PATH;
  T rest = 0;

  __device__ void add(double cost) {
    if (!(cost < NO_PATH)) return;
    T ratio = exp_of((T)-fabs(cost - least));
    rest = cost < least ? (1 + rest) * ratio : rest + ratio;
    if (cost < least) least = cost;
  }

  __device__ double cost() const { return least - log1p_of(rest); }
};

// Fill the rows of positions `first` to `last - 1`. A graph whose last position is among them gets its total.
template <class T>
__device__ void sweep_graph(const Graph graph, GRAPH_ARCS, GRAPH_STATES, const T *log_probs, i64 first, i64 last,
                            double *tables, double *total) {
  double *table = tables + graph.first_cell;
  for (i64 t = first; t < last && t <= graph.frames; t++) {
    i64 here = (t & graph.row_mask) * graph.states, before = ((t - 1) & graph.row_mask) * graph.states;
    i64 frame = graph.first_frame + (t - 1) * graph.frame_stride;
    for (i64 level = graph.first_level; level < graph.last_level; level++) {
      for (i64 at = level_starts[level] + threadIdx.x; at < level_starts[level + 1]; at += blockDim.x) {
        i64 state = graph.first_state + level_states[at];
        LogSum<T> sum;
        if (t == 0) sum.add(initial[state]);
        for (i64 arc = arc_starts[state]; arc < arc_starts[state + 1]; arc++) {
          if (columns[arc] < 0) sum.add(table[here + sources[arc]] + costs[arc]);
          else if (t > 0) sum.add(table[before + sources[arc]] + costs[arc] - log_probs[frame + columns[arc]]);
        }
        table[here + level_states[at]] = sum.cost();
      }
      __syncthreads();
    }
  }
  if (threadIdx.x == 0 && first <= graph.frames && graph.frames < last) {
    const double *row = table + (graph.frames & graph.row_mask) * graph.states;
    LogSum<double> sum;
    for (i64 state = 0; state < graph.states; state++) sum.add(row[state] + final_costs[graph.first_state + state]);
    *total = sum.cost();
  }
}

// Make an item's total NaN if one of its frames holds NaN or +inf.
template <class T> __device__ void check_frames(const Graph *graphs, i64 items, const T *log_probs, double *totals) {
  i64 item = blockIdx.x % items;
  const Graph graph = graphs[item];
  bool bad = false;
  FOR_ITEM_THREADS(at, graph.frames * graph.frame_stride) bad = bad || !(log_probs[graph.first_frame + at] < NO_PATH);
  if (bad) atomic_add(totals + item, NO_PATH - NO_PATH);
}

// One item, once both of its tables are filled.
template <class T> struct SweptItem {
  Graph graph;
  const double *alpha, *beta;
  const T *log_probs;
  double total;

  __device__ SweptItem(const Graph *graphs, i64 items, const T *all_log_probs, const double *tables, const double *totals) {
    i64 item = blockIdx.x % items;
    graph = graphs[item], total = totals[item], log_probs = all_log_probs + graph.first_frame;
    alpha = tables + graph.first_cell, beta = tables + graphs[items + item].first_cell;
  }

  // Return the posterior of leaving position t by an arc. Under huge costs, rounding could take it past 1.
  __device__ T posterior(i64 t, int source, int target, int column, double cost) const {
    i64 frames_left = graph.frames - t - (column >= 0);
    if (column >= 0) cost -= log_probs[t * graph.frame_stride + column];
    double gap = total - (alpha[t * graph.states + source] + cost + beta[frames_left * graph.states + target]);
    return exp_of((T)(gap < 0 ? gap : 0));
  }
};

// A thread adds up the arcs that read one column at one frame.
template <class T> __device__ void label_posteriors(const SweptItem<T> item, i64 items, GRAPH_ARCS, GRAPH_GROUPS, T *posteriors) {
  const Graph &graph = item.graph;
  if (!(item.total < NO_PATH)) return;
  FOR_ITEM_THREADS(at, graph.groups * graph.frames) {
    i64 group = graph.first_group + at / graph.frames, t = at % graph.frames;
    int column = columns[group_arcs[group_starts[group]]];
    double sum = 0;
    for (i64 k = group_starts[group]; k < group_starts[group + 1]; k++) {
      i64 arc = group_arcs[k];
      sum += item.posterior(t, sources[arc], targets[arc], column, costs[arc]);
    }
    posteriors[graph.first_frame + t * graph.frame_stride + column] = (T)sum;
  }
}

// A thread adds up one arc over all the positions. An epsilon can also leave the last.
template <class T> __device__ void arc_counts(const SweptItem<T> item, i64 items, GRAPH_ARCS, double *counts) {
  const Graph &graph = item.graph;
  if (!(item.total < NO_PATH)) return;
  i64 first_arc = arc_starts[graph.first_state];
  FOR_ITEM_THREADS(at, arc_starts[graph.first_state + graph.states] - first_arc) {
    i64 arc = first_arc + at;
    double sum = 0;
    for (i64 t = 0; t < graph.frames + (columns[arc] < 0); t++)
      sum += item.posterior(t, sources[arc], targets[arc], columns[arc], costs[arc]);
    counts[arc] = sum;
  }
}

// A kernel's name has no template arguments, so each is written out for float32 and for float64.

#define GRAPH_ARCS_GIVEN arc_starts, sources, targets, columns, costs
#define SWEEPING(T) const i64 *graphs, GRAPH_ARCS, GRAPH_STATES, const T *log_probs, i64 first, i64 last, double *tables, \
                    double *totals
#define SWEEPING_GIVEN ((const Graph *)graphs)[blockIdx.x], GRAPH_ARCS_GIVEN, level_starts, level_states, initial, \
                       final_costs, log_probs, first, last, tables, totals + blockIdx.x
#define CHECKING(T) const i64 *graphs, i64 items, const T *log_probs, double *totals
#define CHECKING_GIVEN (const Graph *)graphs, items, log_probs, totals
#define SWEPT(T) const i64 *graphs, i64 items, const T *log_probs, const double *tables, const double *totals, GRAPH_ARCS
#define SWEPT_GIVEN(T) SweptItem<T>((const Graph *)graphs, items, log_probs, tables, totals), items, GRAPH_ARCS_GIVEN

KERNEL sweep_graphs_float32(SWEEPING(float)) { sweep_graph(SWEEPING_GIVEN); }
KERNEL sweep_graphs_float64(SWEEPING(double)) { sweep_graph(SWEEPING_GIVEN); }

KERNEL check_frames_float32(CHECKING(float)) { check_frames(CHECKING_GIVEN); }
KERNEL check_frames_float64(CHECKING(double)) { check_frames(CHECKING_GIVEN); }

KERNEL label_posteriors_float32(SWEPT(float), GRAPH_GROUPS, float *posteriors) {
  label_posteriors(SWEPT_GIVEN(float), group_starts, group_arcs, posteriors);
}
KERNEL label_posteriors_float64(SWEPT(double), GRAPH_GROUPS, double *posteriors) {
  label_posteriors(SWEPT_GIVEN(double), group_starts, group_arcs, posteriors);
}

KERNEL arc_counts_float32(SWEPT(float), double *counts) { arc_counts(SWEPT_GIVEN(float), counts); }
KERNEL arc_counts_float64(SWEPT(double), double *counts) { arc_counts(SWEPT_GIVEN(double), counts); }
