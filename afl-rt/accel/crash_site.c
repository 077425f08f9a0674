#include "crash_site.h"

#include "ring.h"
#include "system.h"

// NOLINTNEXTLINE(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)
EXPORTED __attribute__((weak)) void __asan_set_error_report_callback(
    void (*on_report)(const char *));

enum {
  // The first is often inside memcpy or free. More would tell a bug's callers apart too.
  FRAMES = 2,
  // The part of an address that is the same wherever its module is loaded.
  FIXED_BITS = 12,
};

static uint32_t add_frame(uint32_t site, uintptr_t address) {
  return site << FIXED_BITS | (uint32_t)(address % (1U << FIXED_BITS));
}

void crash_site_note(uintptr_t instruction) { ring->report.crash_site = add_frame(1, instruction); }

static uintptr_t read_hex(const char *text) {
  uintptr_t value = 0;
  for (;; text++) {
    bool is_digit = *text >= '0' && *text <= '9';
    if (!is_digit && (*text < 'a' || *text > 'f')) return value;
    value = value << 4 | (uintptr_t)(is_digit ? *text - '0' : *text - 'a' + 10);
  }
}

// A frame's line starts as in "#0 0x4f5e3a".
static void on_report(const char *text) {
  uint32_t site = 1;
  for (int frame = 0; frame < FRAMES && *text; text++) {
    if (text[0] == '#' && text[1] == '0' + frame && text[2] == ' ' && text[3] == '0' &&
        text[4] == 'x') {
      site = add_frame(site, read_hex(text + 5));
      frame++;
    }
  }
  if (ring && site != 1) ring->report.crash_site = site;
}

__attribute__((constructor)) static void ask_for_reports(void) {
  if (__asan_set_error_report_callback) __asan_set_error_report_callback(on_report);
}
