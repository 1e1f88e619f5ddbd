// Just enough of CUDA to run the kernels on a CPU: every thread is a fiber.
//
// A fiber runs until its next barrier, so one thread gets far ahead of the others. The order of the
// fibers is reversed from block to block; a missing barrier then shows as a wrong result. The
// blocks of a cooperative launch take turns, each until it has to wait for another.
#pragma once
#include <math.h>
#include <setjmp.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <cstring>
#include <functional>
#include <vector>

#include "counter.hpp"

#define __CUDACC__
#define __device__
#define __global__ __attribute__((flatten))
#define __forceinline__ inline
#define __grid_constant__
#define __launch_bounds__(...)
#define __shared__ static
#define DYNAMIC_SHARED_MEMORY (emulation::block->shared)

struct Index {
  unsigned x;
};
static Index threadIdx, blockIdx, blockDim, gridDim;

struct double2 {
  double x, y;
};
struct float2 {
  float x, y;
};

struct alignas(16) uint4 {
  unsigned x, y, z, w;
};

namespace emulation {

constexpr int kThreads = 256, kWarp = 32, kBlocks = 8, kStackBytes = (1 << 16) + 64;
constexpr int kSharedBytes = 48 * 1024, kGuardBytes = 4096, kPoison = 0x01;
enum class State { kReady, kAtBarrier, kAtShuffle, kSleeping, kDone };

struct Fiber {
  jmp_buf resume;
  State state;
  int shuffles;
  double offered[2];  // by turns, so that a thread can offer again before its partner has read
};

struct Block {
  alignas(16) char shared[kSharedBytes + kGuardBytes];
  Fiber fibers[kThreads];
  bool reversed, has_fibers;
};

static Block blocks[kBlocks], *block;
static jmp_buf scheduler;
static std::function<void()> kernel;

// ucontext makes the fibers; switching by _longjmp saves a system call each time.
UNCOUNTED static void wait_in(State state) {
  block->fibers[threadIdx.x].state = state;
  if (!_setjmp(block->fibers[threadIdx.x].resume)) _longjmp(scheduler, 1);
}

UNCOUNTED static void fiber_main() {
  while (true) {
    wait_in(State::kDone);
    kernel();
  }
}

UNCOUNTED static void create_fiber(char* stack) {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = stack;
  context.uc_stack.ss_size = kStackBytes;
  makecontext(&context, fiber_main, 0);
  if (!_setjmp(scheduler)) setcontext(&context);
}

UNCOUNTED static void run_fiber(unsigned thread) {
  threadIdx.x = thread;
  counter::lane = thread % kWarp;
  if (!_setjmp(scheduler)) _longjmp(block->fibers[thread].resume, 1);
}

UNCOUNTED static unsigned count_in(State state, unsigned first, unsigned threads) {
  unsigned count = 0;
  for (unsigned t = first; t < first + threads; ++t) count += block->fibers[t].state == state;
  return count;
}

// A guard follows the shared memory that was asked for.
UNCOUNTED static void begin_block(int place, unsigned shared_bytes) {
  static char* const stacks = static_cast<char*>(
      mmap(nullptr, 1L * kBlocks * kThreads * kStackBytes, PROT_READ | PROT_WRITE,
           MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
  block = blocks + place;
  for (threadIdx.x = 0; threadIdx.x < kThreads; ++threadIdx.x) {
    if (!block->has_fibers)
      create_fiber(stacks + (1L * place * kThreads + threadIdx.x) * kStackBytes);
    block->fibers[threadIdx.x].state = State::kReady;
    block->fibers[threadIdx.x].shuffles = 0;
  }
  block->has_fibers = true;
  block->reversed = !block->reversed;
  std::memset(block->shared + shared_bytes, kPoison, kGuardBytes);
}

// Runs the block until it is done or waits for another; kReady says that its threads diverged.
UNCOUNTED static State run_block() {
  const auto sleeping = [] { return count_in(State::kSleeping, 0, blockDim.x) > 0; };
  if (count_in(State::kDone, 0, blockDim.x) == blockDim.x) return State::kDone;
  for (unsigned t = 0; t < blockDim.x; ++t) {
    if (block->fibers[t].state == State::kSleeping) run_fiber(t);
  }
  counter::close_warp();
  while (!sleeping()) {
    if (count_in(State::kDone, 0, blockDim.x) == blockDim.x) return State::kDone;
    const unsigned waiting = count_in(State::kAtBarrier, 0, blockDim.x);
    if (waiting + count_in(State::kReady, 0, blockDim.x) < blockDim.x) return State::kReady;
    for (unsigned w = 0; w < blockDim.x; w += kWarp) {
      const unsigned first = block->reversed ? blockDim.x - kWarp - w : w;
      do {
        for (unsigned t = 0; t < kWarp; ++t)
          run_fiber(first + (block->reversed ? kWarp - 1 - t : t));
        counter::close_warp();
      } while (count_in(State::kAtShuffle, first, kWarp) == kWarp);
    }
  }
  return State::kSleeping;
}

// Runs `count` blocks from `first` on, by turns.
UNCOUNTED static bool run_together(unsigned first, unsigned count, unsigned shared_bytes) {
  for (unsigned k = 0; k < count; ++k) begin_block(k, shared_bytes);
  for (unsigned done = 0, idle = 0; done < count; ++idle) {
    done = 0;
    for (unsigned k = 0; k < count; ++k) {
      block = blocks + k;
      blockIdx.x = first + k;
      const State state = run_block();
      if (state == State::kReady) return false;
      done += state == State::kDone;
    }
    if (idle > 10000000 || (count == 1 && !done)) return false;  // it would wait for ever
  }
  for (unsigned k = 0; k < count * kGuardBytes; ++k) {
    if (blocks[k / kGuardBytes].shared[shared_bytes + k % kGuardBytes] != char(kPoison))
      return false;
  }
  return true;
}

UNCOUNTED static bool launch(unsigned count, unsigned threads, unsigned shared_bytes, bool together,
                             std::function<void()> body) {
  if (threads % kWarp || threads > kThreads || (together && count > kBlocks)) return false;
  kernel = body;
  gridDim.x = count;
  blockDim.x = threads;
  bool sound = true;
  for (unsigned first = 0, step = together ? count : 1; sound && first < count; first += step) {
    sound = run_together(first, step, shared_bytes);
  }
  for (Block& each : blocks) each.has_fibers &= sound;
  return sound;
}

}  // namespace emulation

static void __syncthreads() { emulation::wait_in(emulation::State::kAtBarrier); }
static void __nanosleep(unsigned) { emulation::wait_in(emulation::State::kSleeping); }
static void __threadfence() {}
static int __ffs(unsigned bits) { return __builtin_ffs(bits); }
static int __popc(unsigned bits) { return __builtin_popcount(bits); }

static unsigned atomicInc(unsigned* address, unsigned last) {
  const unsigned old = *address;
  *address = old >= last ? 0 : old + 1;
  return old;
}

// One instruction on a GPU, so it is counted as one access.
UNCOUNTED static uint4 __ldg(const uint4* address) {
  emulation::counter::note(uintptr_t(__builtin_return_address(0)), uintptr_t(address));
  return *address;
}

template <class Value>
static Value __ldg(const Value* address) {
  return *address;
}

template <class Real>
UNCOUNTED static Real __shfl_xor_sync(unsigned, Real value, int distance) {
  emulation::Fiber& own = emulation::block->fibers[threadIdx.x];
  const int turn = own.shuffles++ & 1;
  own.offered[turn] = value;
  emulation::wait_in(emulation::State::kAtShuffle);
  return Real(emulation::block->fibers[threadIdx.x ^ distance].offered[turn]);
}

UNCOUNTED static unsigned __ballot_sync(unsigned mask, bool vote) {
  unsigned votes = unsigned(vote) << threadIdx.x % emulation::kWarp;
  for (int distance = 1; distance < emulation::kWarp; distance *= 2)
    votes |= __shfl_xor_sync(mask, votes, distance);
  return votes;
}
