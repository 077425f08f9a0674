// The bucket of a hit count below 16, and of any other count by its high four bits.
#pragma once

#include <stdint.h>

static const uint8_t LOW_BUCKETS[16] = {0, 1, 2, 4, 8, 8, 8, 8, 16, 16, 16, 16, 16, 16, 16, 16};
static const uint8_t HIGH_BUCKETS[16] = {0,   32,  64,  64,  64,  64,  64,  64,
                                         128, 128, 128, 128, 128, 128, 128, 128};
