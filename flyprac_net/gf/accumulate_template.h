/* Accumulate for one vector width. cpu_x86.h and cpu_arm.h include this once for each, after defining:
 *   NAME(x)              x with the instruction set's suffix
 *   TARGET               the attribute that enables the instructions
 *   WIDTH                bytes in a vector
 *   NARROWER             the Accumulate for rows shorter than that
 *   TABLE(p)             the 16 bytes at p, in every 16-byte lane
 *   LOOK_UP(table, i)    a byte shuffle
 */

#define Vector NAME(Vector)
#define INLINE static inline __attribute__((always_inline)) TARGET

typedef uint8_t Vector __attribute__((vector_size(WIDTH), aligned(1), may_alias));

/* Adds to `span` vectors of each output at `offset`, leaving alone the first `done` bytes.
 * `out_count` and `span` are constants after inlining, so the sums stay in registers. */
INLINE void NAME(step)(uint8_t *const *outs, int out_count, const Term *terms, int term_count,
                       size_t offset, int span, size_t done)
{
    Vector sums[GROUP][2] = {{{0}}};
    for (const Term *term = terms; term < terms + term_count; term++) {
        const Vector *source = (const Vector *)(term->row + offset);
        Vector low[2], high[2];
        for (int v = 0; v < span; v++) {
            low[v] = source[v] & 15;
            high[v] = source[v] >> 4;
        }
        for (int o = 0; o < out_count; o++) {
            Vector low_table = (Vector)TABLE(gf_nibbles[term->weights[o]][0]);
            Vector high_table = (Vector)TABLE(gf_nibbles[term->weights[o]][1]);
            for (int v = 0; v < span; v++)
                sums[o][v] ^= (Vector)LOOK_UP(low_table, low[v]) ^ (Vector)LOOK_UP(high_table, high[v]);
        }
    }
    Vector wanted = ~(Vector){0};
    if (done)
        memset(&wanted, 0, done);
    for (int o = 0; o < out_count; o++)
        for (int v = 0; v < span; v++)
            ((Vector *)(outs[o] + offset))[v] ^= sums[o][v] & wanted;
}

INLINE void NAME(sweep)(uint8_t *const *outs, int out_count, const Term *terms, int term_count,
                        size_t length)
{
    size_t offset = 0;
    for (; offset + 2 * WIDTH <= length; offset += 2 * WIDTH)
        NAME(step)(outs, out_count, terms, term_count, offset, 2, 0);
    if (offset + WIDTH <= length) {
        NAME(step)(outs, out_count, terms, term_count, offset, 1, 0);
        offset += WIDTH;
    }
    /* The last vector overlaps the one before it, so that no byte needs scalar code. */
    if (offset < length)
        NAME(step)(outs, out_count, terms, term_count, length - WIDTH, 1, offset + WIDTH - length);
}

static TARGET void NAME(accumulate)(uint8_t *const *outs, int out_count, const Term *terms,
                                    int term_count, size_t length)
{
    if (length < WIDTH)
        NARROWER(outs, out_count, terms, term_count, length);
    else if (out_count == 1)
        NAME(sweep)(outs, 1, terms, term_count, length);
    else if (out_count == 2)
        NAME(sweep)(outs, 2, terms, term_count, length);
    else if (out_count == 3)
        NAME(sweep)(outs, 3, terms, term_count, length);
    else
        NAME(sweep)(outs, 4, terms, term_count, length);
}

#undef Vector
#undef INLINE
#undef NAME
#undef TARGET
#undef WIDTH
#undef NARROWER
#undef TABLE
#undef LOOK_UP
