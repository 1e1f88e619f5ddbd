// What the kernels of configuration interaction are told. Python plans the work, and fills arrays
// of these plain structs; the numbers in a plan are kept apart, so that one plan serves many
// systems.
//
// A state is a list of matrices: a row for each state of one half of the excitations, and a column
// for each state of the other. They lie in one arena, with rows padded to a multiple of
// kRowPadding.
#pragma once
#include "../job.hpp"

namespace gpuamea::ci {

constexpr int kRowPadding = 8;

enum Action : i64 { kLoad, kStore, kLadder, kAddLadder };

// A program acts on one half. Each state of the other half is a lane, and runs it on a workspace.
#define GPUAMEA_PROGRAM_FIELDS(X)                                   \
  X(first_step)                                                     \
  X(end_step)                                                       \
  X(lanes)                                                          \
  X(lanes_are_rows) /* of the matrices; or else they are columns */ \
  X(workspace)      /* the amplitudes that a lane needs */

// A ladder takes [outer, from_strings, inner] to [outer, to_strings, inner] within the workspace.
// A load or a store moves `inner` amplitudes between the workspace and a matrix in the arena.
#define GPUAMEA_STEP_FIELDS(X) \
  X(action)                    \
  X(to)                        \
  X(from)                      \
  X(outer)                     \
  X(inner)                     \
  X(to_strings)                \
  X(from_strings)              \
  X(links_per_string)          \
  X(first_link)                \
  X(first_weight)              \
  X(row_stride) /* of the matrix that is loaded or stored */

// One term of a ladder's result on a string: a weight times the amplitude of another string.
struct Link {
  i32 string, weight;
};

// Rows of a matrix, as they are or as the image under a symmetry:
//   to[to_rows[r] + c] = row_phases[r] column_phases[c] from[from_rows[r] + from_columns[c]]
// Those five say where a list begins, among the places or the phases.
#define GPUAMEA_COPY_FIELDS(X)                             \
  X(to)                                                    \
  X(from)                                                  \
  X(rows)                                                  \
  X(columns)                                               \
  X(to_rows)                                               \
  X(from_rows)                                             \
  X(from_columns) /* negative for a copy without phases */ \
  X(row_phases)                                            \
  X(column_phases)                                         \
  X(conjugates) /* what it reads */                        \
  X(adds)       /* to the rows of the copy before it */

#define GPUAMEA_DECLARE_WHOLE(name) i64 name;
struct Program {
  GPUAMEA_PROGRAM_FIELDS(GPUAMEA_DECLARE_WHOLE)
};

struct Step {
  GPUAMEA_STEP_FIELDS(GPUAMEA_DECLARE_WHOLE)
};

struct Copy {
  GPUAMEA_COPY_FIELDS(GPUAMEA_DECLARE_WHOLE)
};

// The arrays that programs and copies work with.
struct Ladders {
  const Step* steps;
  const Link* links;
  const cplx* weights;
  cplx* arena;
};

struct Images {
  const i64* places;
  const cplx* phases;
  const cplx* from;
  cplx* to;
};

}  // namespace gpuamea::ci
