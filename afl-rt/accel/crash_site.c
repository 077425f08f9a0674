#include "crash_site.h"

#include "ring.h"
#include "system.h"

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

// A frame's line starts as in "#0 0x4f5e3a".
static void on_report(const char *text) {
  uint32_t site = 1;
  for (int frame = 0; frame < FRAMES && *text; text++) {
    const char *address =
        text[0] == '#' && text[1] == '0' + frame ? after_prefix(text + 2, " 0x") : NULL;
    if (address) {
      site = add_frame(site, parse_number(&address, 16));
      frame++;
    }
  }
  if (ring && site != 1) ring->report.crash_site = site;
}

__attribute__((constructor)) static void ask_for_reports(void) {
  if (__asan_set_error_report_callback) __asan_set_error_report_callback(on_report);
}
