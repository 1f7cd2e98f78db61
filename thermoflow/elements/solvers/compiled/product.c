/* A sparse matrix, in compressed rows, times SIZE vectors whose entries alternate in one array.
   INDEX is the type of PETSc's indices. */

#define FOR_COMPONENTS _Pragma("GCC unroll 3") for (int c = 0; c < SIZE; c++)

void multiply(long rows, const INDEX *starts, const INDEX *columns, const double *values,
              const double *restrict operand, double *restrict result) {
  for (long row = 0; row < rows; row++) {
    double sums[SIZE] = {0};
    for (long k = starts[row]; k < starts[row + 1]; k++)
      FOR_COMPONENTS sums[c] += values[k] * operand[SIZE * (long)columns[k] + c];
    FOR_COMPONENTS result[SIZE * row + c] = sums[c];
  }
}

/* The matrix must be square. */
void multiply_transposed(long rows, const INDEX *starts, const INDEX *columns,
                         const double *values, const double *restrict operand,
                         double *restrict result) {
  __builtin_memset(result, 0, sizeof(double) * SIZE * rows);
  for (long row = 0; row < rows; row++)
    for (long k = starts[row]; k < starts[row + 1]; k++) {
      const double value = values[k];
      double *const target = result + SIZE * (long)columns[k];
      FOR_COMPONENTS target[c] += value * operand[SIZE * row + c];
    }
}
