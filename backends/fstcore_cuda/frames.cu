// Emissions that are already on the device, to and from the entries of label sets. A warp takes a frame.

// The product is rounded, as it is on the host. Fused with a later subtraction, it would break ties otherwise.
__device__ double frame_cost(double factor, double value) { return __dmul_rn(factor, value); }

// Each row's cheapest entry is taken off as its shift. A value that is no cost makes the shift NaN.
template <class T>
__device__ void take_frames(const T *frames, i64 count, i64 width, double factor, const int *columns,
                            const int *column_slots, i64 used, int *slots, double *costs, double *shifts) {
  FOR_THREADS(thread, count * WARP) {
    i64 frame = thread / WARP, lane = thread % WARP;
    double least = NO_PATH;
    bool bad = false;
    for (i64 k = lane; k < used; k += WARP) {
      double cost = frame_cost(factor, frames[frame * width + columns[k]]);
      bad = bad || !(cost > -NO_PATH);
      if (cost < least) least = cost;
    }
    least = across_warp<false>(least);
    if (least == NO_PATH) least = 0;
    for (i64 k = lane; k < used; k += WARP) {
      slots[frame * used + k] = column_slots[k];
      costs[frame * used + k] = frame_cost(factor, frames[frame * width + columns[k]]) - least;
    }
    if (__ballot_sync(ALL_LANES, bad)) least = NO_PATH - NO_PATH;
    if (lane == 0) shifts[frame] = least;
  }
}

#define TAKING i64 count, i64 width, double factor, const int *columns, const int *column_slots, i64 used, \
               int *slots, double *costs, double *shifts
#define TAKEN count, width, factor, columns, column_slots, used, slots, costs, shifts

KERNEL take_float32(const float *frames, TAKING) { take_frames(frames, TAKEN); }
KERNEL take_float64(const double *frames, TAKING) { take_frames(frames, TAKEN); }

KERNEL give_posteriors(const double *counts, i64 count, i64 width, const int *columns, i64 used, double *frames) {
  FOR_THREADS(entry, count * used) frames[entry / used * width + columns[entry % used]] = counts[entry];
}
