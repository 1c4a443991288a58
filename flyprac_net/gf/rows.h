/* Row operations over GF(2^8). _kernels.pyi describes them; the caller has checked the shapes. */
#ifndef FLYPRAC_ROWS_H
#define FLYPRAC_ROWS_H

#include "matrix.h"

void rows_mul_add(const Matrix *out, const Matrix *weights, const Matrix *rows);
void rows_reduce(const Matrix *matrix, int32_t *pivots, ptrdiff_t start, ptrdiff_t stop, ptrdiff_t width);

#endif
