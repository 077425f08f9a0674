// Puts one page back as it was.
#pragma once

#include <stdbool.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

extern const uint8_t ZERO_PAGE[];

// Gives whether the page differed.
bool restore_page(uint8_t *page, const uint8_t *original);
// The same for use during a run, when the target may have values in the wide vector registers.
bool restore_page_narrowly(uint8_t *page, const uint8_t *original);
bool page_is_zero(const uint8_t *page);

#pragma GCC visibility pop
