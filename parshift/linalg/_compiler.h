/* What the C kernels ask of the compiler: vector types, and a version for each kind of CPU. */
#include <stdint.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) \
    && !defined(__INTEL_COMPILER) && !defined(__NVCOMPILER)
/* Chosen at load time: login and compute nodes often differ. */
#define HAS_CPU_DISPATCH
#define EXPORT __attribute__((target_clones("fma", "default")))
#define EXPORT_WIDE __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define EXPORT
#define EXPORT_WIDE
#endif
#define INLINE static inline __attribute__((always_inline))

/* Whether a register holds eight doubles. If not, sums of `Eight`s are kept in memory.
 * A function marked ONLY_WIDE may be called only if it does. */
#ifdef HAS_CPU_DISPATCH
#define has_wide_registers() (__builtin_cpu_supports("avx512f") != 0)
#define ONLY_WIDE __attribute__((target("avx512f,fma")))
#else
#define has_wide_registers() 0
#define ONLY_WIDE
#endif

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
typedef double Eight __attribute__((vector_size(64), aligned(8), may_alias));
