/* Arithmetic on several cells at once, one in each lane of the processor's vectors.

   The nodes of a tile of cells are copied into rows of a small table. A cell's values come out of
   those rows, and go back into them, four at a time. */

#define __FAST_MATH__ 1 /* The C library then declares its vector functions. */
#include <math.h>

#ifdef __AVX512F__
#define LANES 8
#define EVEN 0, 8, 2, 10, 4, 12, 6, 14
#define ODD 1, 9, 3, 11, 5, 13, 7, 15
#define LOW_PAIRS 0, 1, 8, 9, 4, 5, 12, 13
#define HIGH_PAIRS 2, 3, 10, 11, 6, 7, 14, 15
#else
#define LANES 4
#define EVEN 0, 4, 2, 6
#define ODD 1, 5, 3, 7
#define LOW_PAIRS 0, 1, 4, 5
#define HIGH_PAIRS 2, 3, 6, 7
#endif
/* The slots of so many cells lie side by side, whatever the number of lanes. */
#define BATCH 8

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

typedef double Lanes __attribute__((vector_size(8 * LANES)));
typedef long long Bits __attribute__((vector_size(8 * LANES)));
typedef double Quad __attribute__((vector_size(32), may_alias));
typedef double Pair __attribute__((vector_size(16), may_alias));
typedef unsigned short Slot;

#if defined __clang__ || __GNUC__ >= 12
#define SHUFFLE __builtin_shufflevector
#define CAN_JOIN
#else
#define SHUFFLE(a, b, order) __builtin_shuffle(a, b, (Bits){order})
#endif

INLINE Lanes all(double value) { return value - (Lanes){0}; }

/* Truth is 1 and falsehood 0. What is not chosen may be infinite, so it is never multiplied. */
INLINE Lanes only(Bits chosen, Lanes value) { return (Lanes)(chosen & (Bits)value); }
INLINE Lanes either(Bits first, Lanes a, Lanes b) { return only(first, a) + only(~first, b); }
INLINE Lanes truth(Bits holds) { return only(holds, all(1)); }
INLINE Lanes lanes_fabs(Lanes a) { return only(~(Bits)all(-0.0), a); }

#define IN_EACH_LANE(call)                                                     \
  union { Lanes all; double at[LANES]; } x = {a}, y = {b};                     \
  _Pragma("omp simd simdlen(8)") for (int k = 0; k < LANES; k++) x.at[k] = call; \
  return x.all;
#define OF_ONE(f) INLINE Lanes lanes_##f(Lanes a) { Lanes b = a; IN_EACH_LANE(f(x.at[k])) }
#define OF_TWO(f) INLINE Lanes lanes_##f(Lanes a, Lanes b) { IN_EACH_LANE(f(x.at[k], y.at[k])) }
OF_ONE(sqrt) OF_ONE(exp) OF_ONE(log) OF_ONE(erf) OF_TWO(pow) OF_TWO(atan2)
OF_ONE(sin) OF_ONE(cos) OF_ONE(tan) OF_ONE(asin) OF_ONE(acos) OF_ONE(atan)
OF_ONE(sinh) OF_ONE(cosh) OF_ONE(tanh)

/* Four rows of four become four columns, in each half of the vectors if they have eight lanes. */
INLINE void transpose(Lanes *to, const Lanes *from) {
  const Lanes a = SHUFFLE(from[0], from[1], EVEN), b = SHUFFLE(from[0], from[1], ODD);
  const Lanes c = SHUFFLE(from[2], from[3], EVEN), d = SHUFFLE(from[2], from[3], ODD);
  to[0] = SHUFFLE(a, c, LOW_PAIRS), to[2] = SHUFFLE(a, c, HIGH_PAIRS);
  to[1] = SHUFFLE(b, d, LOW_PAIRS), to[3] = SHUFFLE(b, d, HIGH_PAIRS);
}

/* The row of lane k, and beside it that of lane k + 4 if there is one. */
INLINE Lanes rows_of(const double *table, long width, const Slot *slots, int k) {
  const Quad low = *(const Quad *)(table + width * slots[k]);
#if LANES == 4
  return low;
#else
  const Quad high = *(const Quad *)(table + width * slots[k + 4]);
#ifdef CAN_JOIN
  return SHUFFLE(low, high, 0, 1, 2, 3, 4, 5, 6, 7);
#else
  return (Lanes){low[0], low[1], low[2], low[3], high[0], high[1], high[2], high[3]};
#endif
#endif
}

/* Each lane's row of a table, whose width is a multiple of four. */
INLINE void gather(Lanes *to, const double *table, long width, const Slot *slots) {
  UNROLLED for (int first = 0; first < width; first += 4) {
    Lanes rows[4];
    UNROLLED for (int k = 0; k < 4; k++) rows[k] = rows_of(table + first, width, slots, k);
    transpose(to + first, rows);
  }
}

/* Add to those rows. Their width can also be two. Lanes can share a row, so they take turns. */
INLINE void scatter(const Lanes *from, double *table, long width, const Slot *slots) {
  if (width == 2) {
    const Lanes pairs[] = {SHUFFLE(from[0], from[1], EVEN), SHUFFLE(from[0], from[1], ODD)};
    UNROLLED for (int k = 0; k < LANES; k++)
      *(Pair *)(table + 2L * slots[k]) += ((const Pair *)&pairs[k % 2])[k / 2];
    return;
  }
  UNROLLED for (int first = 0; first < width; first += 4) {
    Lanes rows[4];
    transpose(rows, from + first);
    UNROLLED for (int k = 0; k < LANES; k++)
      *(Quad *)(table + first + width * slots[k]) += ((const Quad *)&rows[k % 4])[k / 4];
  }
}

/* The lanes that hold a cell. The others fill the last tiles, and have the slot after the last. */
INLINE Bits occupied(const Slot *slots, long rows) {
  Bits found;
  UNROLLED for (int k = 0; k < LANES; k++) found[k] = slots[k];
  return found < rows;
}

INLINE double total(Lanes values) {
  double sum = 0;
  for (int k = 0; k < LANES; k++) sum += values[k];
  return sum;
}
