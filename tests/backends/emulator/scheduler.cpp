// Runs a grid on the CPU: blocks in a shuffled order, and the threads of a block as fibers that take turns
// at random. A thread can lose its turn at each barrier, warp operation and atomic. Kernels compiled with
// -fsanitize=thread also call the hooks below, so it can lose it between any read and write of device memory.
#include <ucontext.h>

#include <algorithm>
#include <numeric>
#include <random>
#include <vector>

#define __CUDA_ARCH__ 600
#include "device.h"

typedef unsigned long long Word;

Index threadIdx, blockIdx, blockDim, gridDim;

namespace {

const unsigned MOST_THREADS = 1024, STACK = 1 << 15;
enum Fault { NONE, STUCK, PARTIAL_MASK, BAD_LAUNCH };

struct Barrier { std::vector<unsigned> waiting; };
struct Warp { Barrier barrier; Word words[2][32]; unsigned round; };

alignas(64) char stacks[MOST_THREADS][STACK];
void *contexts[MOST_THREADS + 1][5];  // the last is the host's
Warp warps[MOST_THREADS / 32];
Barrier block;
std::vector<unsigned> ready;
std::minstd_rand shuffler(1);
unsigned made, finished, running = MOST_THREADS;
Fault fault;
void (*kernel)(const Word *);
const Word *arguments;

[[gnu::noinline]] void resume(unsigned fiber) {
  running = threadIdx.x = fiber;
  __builtin_longjmp(contexts[fiber], 1);
}

[[gnu::noinline]] void run_another() {
  if (__builtin_setjmp(contexts[running])) return;
  unsigned next = MOST_THREADS;
  if (!ready.empty()) {
    std::swap(ready[Word(shuffler()) * ready.size() >> 31], ready.back());
    next = ready.back();
    ready.pop_back();
  }
  resume(next);
}

void take_turns() {
  ready.push_back(running);
  run_another();
}

void wait_at(Barrier &barrier, unsigned threads) {
  barrier.waiting.push_back(running);
  if (barrier.waiting.size() == threads) {
    ready.insert(ready.end(), barrier.waiting.begin(), barrier.waiting.end());
    barrier.waiting.clear();
  }
  run_another();
}

void fiber() {
  for (;; finished++) {
    run_another();
    kernel(arguments);
  }
}

// makecontext only starts a fiber. Switching with swapcontext would cost a system call each time.
[[gnu::noinline]] void make_fiber() {
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack = {stacks[made], 0, STACK};
  makecontext(&context, fiber, 0);
  running = made++;
  if (!__builtin_setjmp(contexts[MOST_THREADS])) setcontext(&context);
}

// Set the processor to flush denormals, as CuPy's -ftz=true does, or put back what was set before.
Word set_flushing(Word control, bool on) {
  Word before = 0;
#if defined(__x86_64__)
  before = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(on ? before | 0x8040 : control);
#elif defined(__aarch64__)
  before = __builtin_aarch64_get_fpcr();
  __builtin_aarch64_set_fpcr(on ? before | 1 << 24 : control);
#endif
  return before;
}

void before_write(void *address) {
  bool own = (char *)address >= stacks[0] && (char *)address < stacks[0] + sizeof stacks;
  if (running < MOST_THREADS && !own) take_turns();
}

}  // namespace

const Word *exchange(unsigned mask, Word word) {
  Warp &warp = warps[running / 32];
  Word *words = warp.words[warp.round % 2];
  if (mask != ~0u) fault = PARTIAL_MASK;
  words[running % 32] = word;
  warp.round += warp.barrier.waiting.size() == 31;
  wait_at(warp.barrier, 32);
  return words;
}

unsigned __ballot_sync(unsigned mask, bool vote) {
  const Word *votes = exchange(mask, Word(vote) << running % 32);
  return std::accumulate(votes, votes + 32, Word(0));
}

void __syncthreads() { wait_at(block, blockDim.x); }

Word atomicMin(Word *cell, Word value) {
  take_turns();
  return std::exchange(*cell, std::min(*cell, value));
}

unsigned atomicMin(unsigned *cell, unsigned value) {
  take_turns();
  return std::exchange(*cell, std::min(*cell, value));
}

unsigned atomicMax(unsigned *cell, unsigned value) {
  take_turns();
  return std::exchange(*cell, std::max(*cell, value));
}

unsigned atomicCAS(unsigned *cell, unsigned assumed, unsigned value) {
  take_turns();
  return std::exchange(*cell, *cell == assumed ? value : *cell);
}

float atomicAdd(float *cell, float value) {
  take_turns();
  return std::exchange(*cell, *cell + value);
}

Word atomicCAS(Word *cell, Word assumed, Word value) {
  take_turns();
  return std::exchange(*cell, *cell == assumed ? value : *cell);
}

double atomicAdd(double *cell, double value) {
  take_turns();
  return std::exchange(*cell, *cell + value);
}

extern "C" int launch(void (*function)(const Word *), const Word *words, unsigned grid, unsigned threads) {
  if (threads > MOST_THREADS) return BAD_LAUNCH;
  while (made < threads) make_fiber();
  kernel = function, arguments = words, gridDim.x = grid, blockDim.x = threads, fault = NONE;
  std::vector<unsigned> blocks(grid);
  std::iota(blocks.begin(), blocks.end(), 0);
  std::shuffle(blocks.begin(), blocks.end(), shuffler);
  Word control = set_flushing(0, true);
  for (unsigned number : blocks) {
    blockIdx.x = number, finished = 0;
    ready.resize(threads);
    std::iota(ready.begin(), ready.end(), 0);
    run_another();
    if (finished == threads) continue;
    fault = STUCK, made = 0, block = {};
    std::fill(std::begin(warps), std::end(warps), Warp());
    break;
  }
  set_flushing(control, false);
  return fault;
}

#define HOOKS(size)                                                        \
  extern "C" void __tsan_read##size(void *) {}                             \
  extern "C" void __tsan_write##size(void *address) { before_write(address); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
extern "C" void __tsan_init() {}
extern "C" void __tsan_read_range(void *, size_t) {}
extern "C" void __tsan_write_range(void *, size_t) {}
