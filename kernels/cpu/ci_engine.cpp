#include "ci_engine.hpp"

#include <algorithm>
#include <new>

namespace gpuamea::ci {
namespace {

// In numbers that are read. Less work is over before another thread has its part in the cache.
constexpr i64 kWorthSharing = 40'000;
constexpr i64 kTaskNumbers = 8192;  // of a vector, or of a copy
constexpr i64 kPageBytes = 4096;

struct Piece {
  i64 item, begin, end;
};

}  // namespace

Engine::Engine(const Variant& in_single, const Variant& in_double, int threads)
    : in_single_(in_single), in_double_(in_double), crew_(threads) {}

void Engine::rest() {
  crew_.dismiss();
  workspaces_.reset();
  workspace_bytes_ = 0;
}

void Engine::reserve_workspaces(i64 bytes) {
  if (bytes <= workspace_bytes_) return;
  workspaces_.reset();
  workspace_bytes_ = 0;
  bytes = (bytes / kPageBytes + 1) * kPageBytes;
  workspaces_.reset(static_cast<char*>(std::aligned_alloc(kPageBytes, bytes * crew_.size())));
  if (!workspaces_) throw std::bad_alloc();
  workspace_bytes_ = bytes;
}

void Engine::run_programs(bool single, const Ladders& job, const Program* programs, i64 count) {
  const Variant& own = variant(single);
  std::vector<Piece> tiles;
  i64 work = 0;
  for (i64 number = 0; number < count; ++number) {
    const Program& program = programs[number];
    const i64 row_bytes = own.amplitude_bytes / (program.lanes > 1 ? 1 : own.width);
    reserve_workspaces(program.workspace * row_bytes);
    work += program.workspace * program.lanes;
    for (i64 lane = 0; lane < program.lanes; lane += own.width) tiles.push_back({number, lane, 0});
  }
  crew_.run(tiles.size(), work > kWorthSharing, [&](i64 number, int worker) {
    const Piece& tile = tiles[number];
    char* const workspace = workspaces_.get() + worker * workspace_bytes_;
    own.run_tile(job, programs[tile.item], tile.begin, workspace);
  });
}

void Engine::run_copies(bool single, const Images& job, const Copy* copies, i64 count) {
  std::vector<Piece> pieces;
  i64 work = 0;
  for (i64 number = 0; number < count; ++number) {
    const Copy& copy = copies[number];
    // Neighbouring rows of a transposed matrix are read from the same lines of the cache.
    const i64 rows = (kTaskNumbers / copy.columns / kRowPadding + 1) * kRowPadding;
    work += 2 * copy.rows * copy.columns;
    if (copy.adds) continue;  // it belongs to the pieces before it, which are then in the cache
    for (i64 row = 0; row < copy.rows; row += rows) {
      pieces.push_back({number, row, std::min(row + rows, copy.rows)});
    }
  }
  crew_.run(pieces.size(), work > kWorthSharing, [&](i64 number, int) {
    const Piece& piece = pieces[number];
    i64 item = piece.item;
    do {
      for (i64 row = piece.begin; row < piece.end; ++row) {
        variant(single).copy_row(job, copies[item], row);
      }
    } while (++item < count && copies[item].adds);
  });
}

template <class Visit>
void Engine::each_stretch(i64 size, i64 vectors, i64 count, double* sums, Visit visit) {
  constexpr i64 kMostTasks = 256, kLineDoubles = 8;
  const i64 length = kTaskNumbers * (size / kTaskNumbers / kMostTasks + 1);
  const i64 tasks = (size + length - 1) / length, apart = count + kLineDoubles;
  std::vector<double> partial(tasks * apart);
  crew_.run(tasks, size * vectors > 2 * kWorthSharing, [&](i64 task, int) {
    const i64 end = std::min((task + 1) * length, size);
    for (i64 begin = task * length; begin < end; begin += kStretch) {
      visit(Span{begin, std::min<i64>(kStretch, end - begin)}, &partial[task * apart]);
    }
  });
  std::fill(sums, sums + count, 0.0);
  for (i64 task = 0; task < tasks; ++task) {
    for (i64 k = 0; k < count; ++k) sums[k] += partial[task * apart + k];
  }
}

void Engine::overlaps(bool single, bool complex, const Rows& basis, const Rows& vectors,
                      double* sums) {
  const i64 pairs = basis.count * vectors.count;
  each_stretch(basis.size, pairs, 2 * pairs, sums, [&](Span span, double* own) {
    variant(single).add_overlaps(span, complex, basis, vectors, own);
  });
}

void Engine::combine(bool single, bool complex, const Combination& job, double* squares) {
  const i64 vectors = (job.basis.count + 1) * job.count;
  each_stretch(job.basis.size, vectors, job.count, squares,
               [&](Span span, double* own) { variant(single).combine(span, complex, job, own); });
}

void Engine::multiply(bool single, i64 size, const void* a, const void* b, void* result) {
  each_stretch(size, 2, 0, nullptr,
               [&](Span span, double*) { variant(single).multiply(span, a, b, result); });
}

void Engine::convert(bool single, i64 size, const void* values, bool from_single, double factor,
                     void* result) {
  each_stretch(size, 2, 0, nullptr, [&](Span span, double*) {
    variant(single).convert(span, values, from_single, factor, result);
  });
}

void Engine::invert(bool single, i64 size, const double* values, std::complex<double> shift,
                    void* result) {
  each_stretch(size, 4, 0, nullptr, [&](Span span, double*) {
    variant(single).invert(span, values, shift.real(), shift.imag(), result);
  });
}

void Engine::least_residuals(const Projection& job) {
  const i64 entries = (job.count + 1) * (job.count + 2) / 2, width = in_double_.width;
  reserve_workspaces(entries * in_double_.amplitude_bytes);
  const bool worth_sharing = entries * job.frequencies > kWorthSharing;
  crew_.run((job.frequencies + width - 1) / width, worth_sharing, [&](i64 tile, int worker) {
    in_double_.least_residuals(job, tile * width, workspaces_.get() + worker * workspace_bytes_);
  });
}

}  // namespace gpuamea::ci
