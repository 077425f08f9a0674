#include "teardown.h"

#include <dlfcn.h>

#include "code.h"
#include "lock.h"
#include "rewind.h"
#include "symbols.h"

static struct step {
  uintptr_t entry;
  uint8_t first_byte;
  bool is_skipped;
} steps[2];

static __typeof__(dlclose) *real_dlclose;

extern const char __asan_unregister_globals[] __attribute__((weak, visibility("default")));
extern const char __asan_unregister_elf_globals[] __attribute__((weak, visibility("default")));

__attribute__((constructor)) static void find_real_function(void) {
  FIND_NEXT(real_dlclose, dlclose);
}

static bool can_write(const struct step *step) {
  return step->entry && code_is_fixed((struct span){step->entry, step->entry + 1});
}

void teardown_skip(void) {
  static const uint8_t RETURN = 0xc3;
  steps[0].entry = (uintptr_t)__asan_unregister_globals;
  steps[1].entry = (uintptr_t)__asan_unregister_elf_globals;
  for (struct step *step = steps; step < steps + COUNT_OF(steps); step++) {
    if (!can_write(step)) continue;
    step->first_byte = *(const uint8_t *)pointer(step->entry);
    step->is_skipped = code_write(step->entry, &RETURN, 1);
  }
}

void teardown_resume(void) {
  for (struct step *step = steps; step < steps + COUNT_OF(steps); step++) {
    if (step->is_skipped && can_write(step)) code_write(step->entry, &step->first_byte, 1);
    step->is_skipped = false;
  }
}

EXPORTED int dlclose(void *handle) {
  lock_acquire();
  if (rewind_phase == PHASE_RUN) teardown_resume();
  lock_release();
  if (!real_dlclose) find_real_function();
  return real_dlclose(handle);
}
