/* Checked access to Python's arrays, for every extension of the package. Include it first. */
#ifndef FLYPRAC_BUFFERS_H
#define FLYPRAC_BUFFERS_H

#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <stdbool.h>
#include <string.h>

#include "matrix.h"

#define MAX_BUFFERS 12

typedef enum { READ_ONLY, WRITABLE } Access;

/* The arrays that one call has borrowed. Set `count` to 0 first, and end with buffers_release(). */
typedef struct {
    int count;
    struct Borrowed {
        Py_buffer view;
        Access access;
        uint8_t *copy; /* stands in for an array whose rows are scattered or misaligned */
    } held[MAX_BUFFERS];
} Buffers;

/* Sets a ValueError unless `condition` holds. */
static inline bool require(bool condition, const char *message)
{
    if (!condition)
        PyErr_SetString(PyExc_ValueError, message);
    return condition;
}

static inline bool require_arguments(Py_ssize_t given, Py_ssize_t wanted)
{
    if (given != wanted)
        PyErr_Format(PyExc_TypeError, "%zd arguments are needed, not %zd", wanted, given);
    return given == wanted;
}

static inline bool parse_size(PyObject *number, Py_ssize_t *size)
{
    *size = PyNumber_AsSsize_t(number, NULL);
    return *size != -1 || !PyErr_Occurred();
}

static inline void exchange_copy(struct Borrowed *array, bool back)
{
    const Py_buffer *view = &array->view;
    int last = view->ndim - 1;
    uint8_t *packed = array->copy;
    for (Py_ssize_t row = 0; row < (last ? view->shape[0] : 1); row++)
        for (Py_ssize_t column = 0; column < view->shape[last]; column++, packed += view->itemsize) {
            uint8_t *item = (uint8_t *)view->buf + row * view->strides[0] + column * view->strides[last];
            memcpy(back ? item : packed, back ? packed : item, view->itemsize);
        }
}

/* Borrows an array of 1 or 2 dimensions as `matrix` (a 1-D array is one row), or sets an exception. */
static inline bool borrow(Buffers *buffers, PyObject *object, int dimensions, Py_ssize_t item_size,
                          Access access, Matrix *matrix)
{
    static uint64_t nothing;
    if (!require(buffers->count < MAX_BUFFERS, "too many arrays"))
        return false;
    struct Borrowed *array = &buffers->held[buffers->count];
    Py_buffer *view = &array->view;
    if (PyObject_GetBuffer(object, view, PyBUF_STRIDES | (access == WRITABLE ? PyBUF_WRITABLE : 0)))
        return false;
    array->access = access;
    array->copy = NULL;
    buffers->count++;
    if (view->ndim != dimensions || view->itemsize != item_size || !view->strides) {
        PyErr_Format(PyExc_ValueError, "expected a %d-D array of %zd-byte items, not %d-D of %zd",
                     dimensions, item_size, view->ndim, view->itemsize);
        return false;
    }
    int last = dimensions - 1;
    *matrix = (Matrix){view->buf, last ? view->shape[0] : 1, view->shape[last], last ? view->strides[0] : 0};
    if (view->len == 0) {
        matrix->data = (uint8_t *)&nothing;
        matrix->stride = 0;
        return true;
    }
    bool aligned = (((uintptr_t)matrix->data | (uintptr_t)matrix->stride) & (item_size - 1)) == 0;
    if (aligned && (matrix->columns == 1 || view->strides[last] == item_size))
        return true;
    if (!(array->copy = PyMem_Malloc(view->len))) {
        PyErr_NoMemory();
        return false;
    }
    exchange_copy(array, false);
    matrix->data = array->copy;
    matrix->stride = matrix->columns * item_size;
    return true;
}

/* Gives every array back. Returns None if `ok`, or NULL for the exception that is set. */
static inline PyObject *buffers_release(Buffers *buffers, bool ok)
{
    while (buffers->count) {
        struct Borrowed *array = &buffers->held[--buffers->count];
        if (array->copy && array->access == WRITABLE)
            exchange_copy(array, true);
        PyMem_Free(array->copy);
        PyBuffer_Release(&array->view);
    }
    return ok ? Py_NewRef(Py_None) : NULL;
}

#endif
