#include "rows.h"

#include <string.h>

#include "cpu.h"
#include "field.h"

/* Source rows taken at a time: 16 rows of a full packet stay in the first-level cache. */
#define TERMS 16

static ptrdiff_t at_most(ptrdiff_t limit, ptrdiff_t value)
{
    return value < limit ? value : limit;
}

/* Adds source rows first..first+count to output rows top..top+height. */
static void add_block(const Matrix *out, const Matrix *weights, const Matrix *rows, ptrdiff_t top,
                      int height, ptrdiff_t first, int count)
{
    uint8_t *outs[GROUP];
    const uint8_t *block[GROUP];
    Term terms[TERMS];
    int used = 0, nonzero = 0;
    for (int o = 0; o < height; o++) {
        outs[o] = matrix_row(out, top + o);
        block[o] = matrix_row(weights, top + o) + first;
    }
    for (int j = 0; j < count; j++) {
        int before = nonzero;
        terms[used].row = matrix_row(rows, first + j);
        for (int o = 0; o < height; o++)
            nonzero += (terms[used].weights[o] = block[o][j]) != 0;
        used += nonzero > before;
    }
    if (2 * nonzero > height * used)
        cpu.accumulate(outs, height, terms, used, out->columns);
    else if (nonzero) /* Mostly zeros: sharing the source rows would waste more than it saves. */
        for (int o = 0; o < height; o++)
            add_block(out, weights, rows, top + o, 1, first, count);
}

void rows_mul_add(const Matrix *out, const Matrix *weights, const Matrix *rows)
{
    for (ptrdiff_t first = 0; first < rows->rows; first += TERMS)
        for (ptrdiff_t top = 0; top < out->rows; top += GROUP)
            add_block(out, weights, rows, top, (int)at_most(GROUP, out->rows - top), first,
                      (int)at_most(TERMS, rows->rows - first));
}

/* No pivot row touches another's pivot column, so the weights can be read as the work goes on. */
static void subtract_pivot_rows(const Matrix *matrix, const int32_t *pivots, ptrdiff_t index, ptrdiff_t width)
{
    uint8_t *row = matrix_row(matrix, index);
    Term terms[TERMS];
    int used = 0;
    for (ptrdiff_t earlier = 0; earlier < index; earlier++) {
        int32_t pivot = pivots[earlier];
        if (pivot < 0 || pivot >= width || !row[pivot])
            continue;
        terms[used++] = (Term){matrix_row(matrix, earlier), {row[pivot]}};
        if (used == TERMS) {
            cpu.accumulate(&row, 1, terms, used, matrix->columns);
            used = 0;
        }
    }
    if (used)
        cpu.accumulate(&row, 1, terms, used, matrix->columns);
}

static void clear_column(const Matrix *matrix, const int32_t *pivots, ptrdiff_t index, ptrdiff_t column)
{
    Term term = {matrix_row(matrix, index), {0}};
    uint8_t *outs[GROUP];
    int used = 0;
    for (ptrdiff_t earlier = 0; earlier < index; earlier++) {
        uint8_t *row = matrix_row(matrix, earlier);
        if (!row[column] || pivots[earlier] < 0)
            continue;
        term.weights[used] = row[column];
        outs[used++] = row;
        if (used == GROUP) {
            cpu.accumulate(outs, used, &term, 1, matrix->columns);
            used = 0;
        }
    }
    if (used)
        cpu.accumulate(outs, used, &term, 1, matrix->columns);
}

static ptrdiff_t first_nonzero(const uint8_t *row, ptrdiff_t width)
{
    static const uint8_t zeros[8];
    ptrdiff_t column = 0;
    while (column + 8 <= width && !memcmp(row + column, zeros, 8))
        column += 8;
    while (column < width && !row[column])
        column++;
    return column < width ? column : -1;
}

void rows_reduce(const Matrix *matrix, int32_t *pivots, ptrdiff_t start, ptrdiff_t stop, ptrdiff_t width)
{
    for (ptrdiff_t index = start; index < stop; index++) {
        uint8_t *row = matrix_row(matrix, index);
        subtract_pivot_rows(matrix, pivots, index, width);
        ptrdiff_t column = first_nonzero(row, width);
        pivots[index] = (int32_t)column;
        if (column < 0)
            continue;
        if (row[column] != 1) {
            /* row + (w + 1) * row == w * row */
            Term itself = {row, {gf_inv[row[column]] ^ 1}};
            cpu.accumulate(&row, 1, &itself, 1, matrix->columns);
        }
        clear_column(matrix, pivots, index, column);
    }
}
