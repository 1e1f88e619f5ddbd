// Counts the 32-byte sectors of device memory that each warp's loads and stores touch.
//
// Built with the compiler's address instrumentation, every access calls one of the hooks below. The
// lanes of a warp run one after another, so their accesses are logged, and then played back in
// lockstep: the lanes that are furthest behind in the code go next, together. Caches are ignored.
#pragma once
#include <algorithm>
#include <cstdint>

#define UNCOUNTED __attribute__((noinline, no_sanitize("kernel-address")))

namespace emulation::counter {

struct Access {
  uintptr_t place;  // in the code
  uintptr_t address;
};

constexpr int kLanes = 32, kMostAccesses = 1 << 18, kMostRanges = 256;
static Access logs[kLanes][kMostAccesses];
static int lengths[kLanes], lane, range_count;
static uintptr_t ranges[2 * kMostRanges];  // of device memory, ascending
static long long sectors;

UNCOUNTED static void note(uintptr_t place, uintptr_t address) {
  int low = 0, high = range_count;
  while (low < high)
    (ranges[(low + high) / 2] <= address ? low = (low + high) / 2 + 1 : high = (low + high) / 2);
  if (low % 2 == 0) return;
  if (lengths[lane] == kMostAccesses) __builtin_trap();
  // A GPU takes both halves of a complex number with one instruction.
  for (int back = 1; back <= 3 && back <= lengths[lane]; ++back) {
    const Access& earlier = logs[lane][lengths[lane] - back];
    const uintptr_t other_half = earlier.address ^ address;
    if (earlier.place < place && (other_half == 8 || other_half == 4)) return;
  }
  logs[lane][lengths[lane]++] = {place, address};
}

UNCOUNTED static void close_warp() {
  for (int next[kLanes] = {}; range_count;) {
    uintptr_t place = UINTPTR_MAX, touched[kLanes];
    for (int l = 0; l < kLanes; ++l) {
      if (next[l] < lengths[l] && logs[l][next[l]].place < place) place = logs[l][next[l]].place;
    }
    if (place == UINTPTR_MAX) break;
    int count = 0;
    for (int l = 0; l < kLanes; ++l) {
      if (next[l] == lengths[l] || logs[l][next[l]].place != place) continue;
      const uintptr_t sector = logs[l][next[l]++].address / 32;
      int k = 0;
      while (k < count && touched[k] != sector) ++k;
      if (k == count) touched[count++] = sector;
    }
    sectors += count;
  }
  for (int l = 0; range_count && l < kLanes; ++l) lengths[l] = 0;
}

}  // namespace emulation::counter

// Returns the count so far, and goes on within these ranges of addresses.
extern "C" UNCOUNTED long long count_sectors(const uintptr_t* ranges, int count) {
  for (int k = 0; k < count; ++k) emulation::counter::ranges[k] = ranges[k];
  emulation::counter::range_count = count;
  return emulation::counter::sectors;
}

#define HOOK(name)                                                             \
  extern "C" UNCOUNTED void __asan_##name##_noabort(uintptr_t address) {       \
    emulation::counter::note(uintptr_t(__builtin_return_address(0)), address); \
  }
#define HOOKS(size) HOOK(load##size) HOOK(store##size)
#ifdef __SANITIZE_ADDRESS__
extern "C" UNCOUNTED void __asan_handle_no_return() {}
extern "C" UNCOUNTED void __asan_before_dynamic_init(const char*) {}
extern "C" UNCOUNTED void __asan_after_dynamic_init() {}
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16) HOOKS(N)
#endif
