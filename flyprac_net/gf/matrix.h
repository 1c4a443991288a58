/* A matrix as the kernels see it. Nothing here needs Python, so the kernels also build alone. */
#ifndef FLYPRAC_MATRIX_H
#define FLYPRAC_MATRIX_H

#include <stddef.h>
#include <stdint.h>

typedef struct {
    uint8_t *data;
    ptrdiff_t rows, columns; /* in items; the items of a row are contiguous */
    ptrdiff_t stride;        /* bytes from one row to the next */
} Matrix;

static inline uint8_t *matrix_row(const Matrix *matrix, ptrdiff_t row)
{
    return matrix->data + row * matrix->stride;
}

#endif
