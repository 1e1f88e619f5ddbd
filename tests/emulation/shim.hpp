// Just enough of CUDA to run the kernels on a CPU: every thread of a block is a fiber.
//
// A fiber runs until its next barrier, so one thread gets far ahead of the others. The order of the
// fibers is reversed from block to block; a missing barrier then shows as a wrong result.
#pragma once
#include <math.h>
#include <setjmp.h>
#include <ucontext.h>

#include <cstring>
#include <functional>
#include <vector>

#define __CUDACC__
#define __device__
#define __global__
#define __forceinline__ inline
#define __grid_constant__
#define __launch_bounds__(...)
#define __shared__ static

struct Index {
  unsigned x;
};
static Index threadIdx, blockIdx, blockDim, gridDim;

namespace emulation {

constexpr int kThreads = 256, kWarp = 32, kStackBytes = 1 << 16;
enum class State { kReady, kAtBarrier, kAtShuffle, kDone };

struct Fiber {
  jmp_buf resume;
  State state;
  int shuffles;
  double offered[2];  // by turns, so that a thread can offer again before its partner has read
};

static Fiber fibers[kThreads];
static jmp_buf scheduler;
static std::function<void()> kernel;
static bool reversed;

// ucontext makes the fibers; switching by _longjmp saves a system call each time.
static void wait_in(State state) {
  fibers[threadIdx.x].state = state;
  if (!_setjmp(fibers[threadIdx.x].resume)) _longjmp(scheduler, 1);
}

static void fiber_main() {
  while (true) {
    wait_in(State::kDone);
    kernel();
  }
}

__attribute__((noinline)) static void create_fiber(char* stack) {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = stack;
  context.uc_stack.ss_size = kStackBytes;
  makecontext(&context, fiber_main, 0);
  if (!_setjmp(scheduler)) setcontext(&context);
}

__attribute__((noinline)) static void run_fiber(unsigned thread) {
  threadIdx.x = thread;
  if (!_setjmp(scheduler)) _longjmp(fibers[thread].resume, 1);
}

static unsigned count_in(State state, unsigned first, unsigned threads) {
  unsigned count = 0;
  for (unsigned t = first; t < first + threads; ++t) count += fibers[t].state == state;
  return count;
}

// Returns false if the threads do not all come to the same barriers.
static bool run_block() {
  for (unsigned t = 0; t < blockDim.x; ++t) fibers[t].shuffles = 0;
  reversed = !reversed;
  do {
    for (unsigned w = 0; w < blockDim.x; w += kWarp) {
      const unsigned first = reversed ? blockDim.x - kWarp - w : w;
      do {
        for (unsigned t = 0; t < kWarp; ++t) run_fiber(first + (reversed ? kWarp - 1 - t : t));
      } while (count_in(State::kAtShuffle, first, kWarp) == kWarp);
    }
  } while (count_in(State::kAtBarrier, 0, blockDim.x) == blockDim.x);
  return count_in(State::kDone, 0, blockDim.x) == blockDim.x;
}

static bool launch(unsigned blocks, unsigned threads, std::function<void()> body) {
  static std::vector<char> stacks(kThreads * (kStackBytes + 64));
  static bool fresh = true;
  for (threadIdx.x = 0; fresh && threadIdx.x < kThreads; ++threadIdx.x) {
    create_fiber(&stacks[threadIdx.x * (kStackBytes + 64)]);
  }
  fresh = threads % kWarp || threads > kThreads;
  kernel = body;
  gridDim.x = blocks;
  blockDim.x = threads;
  for (blockIdx.x = 0; !fresh && blockIdx.x < blocks; ++blockIdx.x) fresh = !run_block();
  return !fresh;
}

}  // namespace emulation

static void __syncthreads() { emulation::wait_in(emulation::State::kAtBarrier); }

template <class Real>
static Real __shfl_xor_sync(unsigned, Real value, int distance) {
  emulation::Fiber& own = emulation::fibers[threadIdx.x];
  const int turn = own.shuffles++ & 1;
  own.offered[turn] = value;
  emulation::wait_in(emulation::State::kAtShuffle);
  return Real(emulation::fibers[threadIdx.x ^ distance].offered[turn]);
}
