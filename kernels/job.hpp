// What the kernels are told: one plain struct, filled in by Python and passed by value.
// NVRTC has no standard headers, so nothing in this folder includes any.
#pragma once

// A PASS loops over all rows. On the CPU it stays a function, with the registers to itself.
#ifdef __CUDACC__
#define STAGE __device__ __forceinline__
#define PASS STAGE
#define INLINED STAGE
#define UNROLLED _Pragma("unroll")
// Where more loads in flight would spill registers.
#define ROLLED _Pragma("unroll 1")
#define IN_PAIRS _Pragma("unroll 2")
#else
#define STAGE inline
#define PASS inline __attribute__((noinline, flatten))
#define INLINED inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#define ROLLED
#define IN_PAIRS
#endif

namespace gpuamea {

using i64 = long long;
using u64 = unsigned long long;
using i32 = int;
using u32 = unsigned int;
using f64 = double;
using real = void;  // float or double, by the precision of the run
using cplx = void;  // a pair of them

constexpr int kMaxKrylov = 16;  // most products with H_eff in one step
// A step aims this much beyond the jump time that the present decay rate predicts.
constexpr double kOvershoot = 1.1;

// The scalars that go with one column of the batch.
#define GPUAMEA_TRAJECTORY_FIELDS(X)                                               \
  X(i64, sector)         /* of the first component */                              \
  X(f64, time)           /* its own clock */                                       \
  X(f64, until)          /* where the clock stops */                               \
  X(f64, jump_threshold) /* -ln of the squared norm at which it jumps */           \
  X(f64, weight)         /* zero once a realisation has ended */                   \
  X(i64, draws)          /* the random counter */                                  \
  X(i64, next_sample)    /* sample k is taken at time k * sample_step */           \
  X(i64, jumps)          /* how many it has made */                                \
  X(i64, channel)        /* of the latest jump */                                  \
  X(i64, selected)       /* whether the next preparation applies to this column */ \
  X(i64, started)        /* realisations so far; for the host alone */             \
  X(f64, elapsed)        /* time of those before this one */

// Every field is eight bytes wide, so that all compilers agree on the layout.
#define GPUAMEA_JOB_FIELDS(X)                                                                    \
  /* Operators: patterns over all basis states, as in sparse.hpp; columns count within a sector. \
   */                                                                                            \
  X(i64, sectors)                                                                                \
  X(const i64*, sector_start) /* [sectors + 1] first basis state */                              \
  X(const cplx*, sector_mean) /* [sectors] mean diagonal of H_eff */                             \
  X(const cplx*, diagonal)    /* [states] of H_eff; operator 0 is the rest of it */              \
  X(const i64*, sector_slice) /* [sectors + 1] first slice */                                    \
  X(const i64*, slice_start)  /* [patterns][slices * bands + 1] first entry */                   \
  X(const u32*, entries)                                                                         \
  X(i64, code_bits) /* a code is 4 * (term + 1), plus 2 if its sign is flipped; 0 is padding */  \
  X(i64, bands)                                                                                  \
  X(const cplx*, values)       /* for each operator, a table by half the code */                 \
  X(const i64*, value_start)   /* [operators] */                                                 \
  X(const i32*, pattern)       /* [operators] */                                                 \
  X(const i32*, target_sector) /* [operators][sectors], -1 where it gives zero */                \
  X(i64, channels)             /* operators 1 to channels are the jumps */                       \
  /* Probes: c_j|psi> for the modes of a charge, then e_j c_j|psi> for its interacting ones. */  \
  X(i64, charges)                                                                                \
  X(const i32*, lowering)          /* [charges] the operator whose terms are the c_j */          \
  X(const i32*, charge_modes)      /* [charges] */                                               \
  X(const i32*, potential_start)   /* [charges + 1] */                                           \
  X(const i32*, potential_probe)   /* [potentials] the j of each e_j */                          \
  X(const real*, potentials)       /* [potentials][states] */                                    \
  X(i64, skips_potentials)         /* leaves the entries of the e_j c_j|psi> at zero */          \
  X(const i32*, exchange_operator) /* [potentials] rest of [c_j, H_U], or -1; or null */         \
  X(i64, densities)                                                                              \
  X(const i32*, density_operator) /* [densities], perhaps for each phi of a multi-state */       \
  X(i64, density_stride)          /* from one such list to the next; 0 if all share one */       \
  X(i64, commutators)                                                                            \
  X(const i32*, commutator_operator) /* [charges][commutators] the second ones, or -1 */         \
  /* Two-body controls; see products.hpp. */                                                     \
  X(i64, controls)                                                                               \
  X(i64, first_controlled_sample)                                                                \
  X(i64, interaction_operator) /* H_U if it has exchange terms, and else 0 */                    \
  X(i64, product_sets)                                                                           \
  X(const i32*, product_start)  /* [sets + 1] */                                                 \
  X(const i32*, plain_products) /* [sets] */                                                     \
  X(const i32*, product_sector) /* [sets][sectors], -1 where they give zero */                   \
  X(const i32*, products) /* [products] bits of its modes, of its sign; two potentials or -1 */  \
  X(const cplx*, control_weights) /* [sets][controls][overlaps] */                               \
  X(const i32*, basis_states)     /* [states] the bits of each */                                \
  X(const i32*, position)         /* [states] by its bits, the row of each within its sector */  \
  /* The batch. */                                                                               \
  X(i64, trajectories)                                                                           \
  X(i64, components)                                                                             \
  X(i64, component_rows)          /* room for the largest sector */                              \
  X(const i32*, component_sector) /* [sectors][components], -1 where there is none */            \
  X(const i32*, component_shift)  /* [components] particles added: 1, -1 or 0 */                 \
  X(const i32*, component_charge) /* [components] the charge that they were added to */          \
  X(cplx*, states)                /* [trajectories][components][component_rows] */               \
  X(i64*, table)                  /* [trajectories] of Trajectory */                             \
  X(u64, seed)                                                                                   \
  X(i64, stream)                                                                                 \
  X(i64, first_trajectory)                                                                       \
  /* Preparation: component k becomes an operator times the parent's state. */                   \
  X(const cplx*, parent_states) /* [trajectories][component_rows] */                             \
  X(const i64*, parent_table)                                                                    \
  X(const i32*, preparation) /* [components] operator, -1 for the identity */                    \
  /* Sampling. */                                                                                \
  X(f64, sample_step)                                                                            \
  X(i64, first_sample)                                                                           \
  X(i64, end_sample)                                                                             \
  X(i64, samples_per_slot)                                                                       \
  X(i64, slots)                                                                                  \
  X(i64, record_size)                                                                            \
  X(f64*, records)       /* [trajectories][slots][record_size], added to */                      \
  X(const i32*, counted) /* [channels] what a jump adds to a record's last entry; or null */     \
  X(f64, roulette_cutoff)                                                                        \
  /* Numerics. */                                                                                \
  X(i64, krylov_size)                                                                            \
  X(f64, krylov_tolerance)                                                                       \
  X(i64, most_probes)                                                                            \
  /* A team's memory, in rows; see Tile. */                                                      \
  X(i64, chunk_rows)   /* that a sum over probes takes at a time */                              \
  X(i64, product_rows) /* and one over products; at most 64 */                                   \
  X(i64, vectors)      /* of a workspace */                                                      \
  X(i64, component_stride)                                                                       \
  X(i64, vector_stride)                                                                          \
  X(i64, workspace_stride) /* from one team to the next */                                       \
  X(i64, scratch_rows)                                                                           \
  X(cplx*, scratch) /* [parts of all teams][scratch_rows]; null where it is in shared memory */  \
  X(i64, overlap_rows)                                                                           \
  X(cplx*, overlaps) /* [parts of all teams][overlap_rows] */                                    \
  /* The queue from which a GPU's teams take their turns; all zero between launches. */          \
  X(u32*, tickets) /* [1 + teams]: how many were drawn, and the latest of each team */           \
  X(u32*, turns)   /* [trajectories] that each has had */                                        \
  /* Teams of several parts, which is thread blocks. */                                          \
  X(i64, team_parts) /* a power of two */                                                        \
  X(i64*, arrivals)  /* [parts of all teams] at barriers */                                      \
  X(i64, exchange_size)                                                                          \
  X(real*, exchange) /* [parts of all teams][exchange_size] */

#define GPUAMEA_DECLARE(type, name) type name;
struct Trajectory {
  GPUAMEA_TRAJECTORY_FIELDS(GPUAMEA_DECLARE)
};
struct Job {
  GPUAMEA_JOB_FIELDS(GPUAMEA_DECLARE)
};
#undef GPUAMEA_DECLARE

enum class Task { kNone, kStep, kMeasure, kPrepare };

// These are static so that each instruction set keeps its own copy.
static STAGE Trajectory& trajectory(const Job& job, i64 index) {
  return reinterpret_cast<Trajectory*>(job.table)[index];
}

static STAGE const Trajectory& parent(const Job& job, i64 index) {
  return reinterpret_cast<const Trajectory*>(job.parent_table)[index];
}

static STAGE double* record_of(const Job& job, i64 index, i64 sample) {
  const i64 slot = (sample - job.first_sample) / job.samples_per_slot;
  return job.records + (index * job.slots + slot) * job.record_size;
}

static STAGE bool sample_due(const Job& job, i64 sample, double time) {
  return sample < job.end_sample && sample * job.sample_step <= time;
}

// A plain trajectory stops to be measured; a multi-state is measured in passing.
static STAGE double horizon(const Job& job, const Trajectory& column) {
  const bool stops = job.components == 1 && sample_due(job, column.next_sample, column.until);
  return stops ? column.next_sample * job.sample_step : column.until;
}

static STAGE Task pending_task(const Job& job, const Trajectory& column) {
  if (column.weight == 0) return Task::kNone;
  const bool due = sample_due(job, column.next_sample, column.time);
  if (due && job.components == 1) return Task::kMeasure;
  return due || column.time < column.until ? Task::kStep : Task::kNone;
}

}  // namespace gpuamea
