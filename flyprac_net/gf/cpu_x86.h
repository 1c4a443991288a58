/* The x86-64 part of cpu.c. Each function enables its own instructions, so one build runs anywhere. */

#include <immintrin.h>

#define NAME(x) x##_ssse3
#define TARGET __attribute__((target("ssse3")))
#define WIDTH 16
#define NARROWER accumulate_portable
#define TABLE(p) _mm_loadu_si128((const __m128i *)(p))
#define LOOK_UP(table, i) _mm_shuffle_epi8((__m128i)(table), (__m128i)(i))
#include "accumulate_template.h"

#define NAME(x) x##_avx2
#define TARGET __attribute__((target("avx2")))
#define WIDTH 32
#define NARROWER accumulate_ssse3
#define TABLE(p) _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)(p)))
#define LOOK_UP(table, i) _mm256_shuffle_epi8((__m256i)(table), (__m256i)(i))
#include "accumulate_template.h"

#define NAME(x) x##_avx512
#define TARGET __attribute__((target("avx512f,avx512bw")))
#define WIDTH 64
#define NARROWER accumulate_avx2
#define TABLE(p) _mm512_broadcast_i32x4(_mm_loadu_si128((const __m128i *)(p)))
#define LOOK_UP(table, i) _mm512_shuffle_epi8((__m512i)(table), (__m512i)(i))
#include "accumulate_template.h"

#define CRC_TARGET __attribute__((target("sse4.2")))
#define CRC_WORD _mm_crc32_u64
#define CRC_BYTE _mm_crc32_u8
#include "crc32c_template.h"

static int vector_sets(InstructionSet *sets)
{
    int count = 0;
    Crc32cLanes *crc32c = __builtin_cpu_supports("sse4.2") ? crc32c_lanes : NULL;
    if (__builtin_cpu_supports("avx512bw"))
        sets[count++] = (InstructionSet){"avx512", accumulate_avx512, crc32c};
    if (__builtin_cpu_supports("avx2"))
        sets[count++] = (InstructionSet){"avx2", accumulate_avx2, crc32c};
    if (__builtin_cpu_supports("ssse3"))
        sets[count++] = (InstructionSet){"ssse3", accumulate_ssse3, crc32c};
    return count;
}
