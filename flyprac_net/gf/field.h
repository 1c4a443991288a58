/* GF(2^8) with the polynomial 0x11D. An extension lists field.c in its sources and calls gf_init(). */
#ifndef FLYPRAC_FIELD_H
#define FLYPRAC_FIELD_H

#include <stdint.h>

extern uint8_t gf_mul[256][256];
extern uint8_t gf_inv[256];
/* w * x == gf_nibbles[w][0][x & 15] ^ gf_nibbles[w][1][x >> 4]: two byte shuffles multiply a vector. */
extern uint8_t gf_nibbles[256][2][16];

void gf_init(void);

#endif
