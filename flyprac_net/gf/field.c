#include "field.h"

#define POLYNOMIAL 0x11D

uint8_t gf_mul[256][256];
uint8_t gf_inv[256];
_Alignas(32) uint8_t gf_nibbles[256][2][16];

void gf_init(void)
{
    for (int a = 0; a < 256; a++) {
        for (int b = 1; b < 256; b++) {
            int doubled = gf_mul[a][b >> 1] << 1;
            gf_mul[a][b] = (uint8_t)(doubled ^ (doubled & 0x100 ? POLYNOMIAL : 0) ^ (b & 1 ? a : 0));
            if (gf_mul[a][b] == 1)
                gf_inv[a] = (uint8_t)b;
        }
        for (int nibble = 0; nibble < 16; nibble++) {
            gf_nibbles[a][0][nibble] = gf_mul[a][nibble];
            gf_nibbles[a][1][nibble] = gf_mul[a][nibble << 4];
        }
    }
}
