// Puts one page back as it was.
#pragma once

#include <stdbool.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

extern const uint8_t ZERO_PAGE[];

// Gives whether the page differed.
bool restore_page(uint8_t *page, const uint8_t *original);

#pragma GCC visibility pop
