#include "code.h"

#include "areas.h"

bool code_is_fixed(struct span span) {
  EACH_AREA(area, areas_touching(span)) {
    bool is_code = area->first.source == SOURCE_FILE && area->protection == (PROT_READ | PROT_EXEC);
    if (!is_code || area->backing != BACKING_KEPT || area->is_saved) return false;
  }
  return true;
}

bool code_write(uintptr_t address, const uint8_t *bytes, size_t length) {
  uintptr_t start = page_down(address);
  size_t span = page_up(address + length) - start;
  // Asking to execute as well means that a policy against this refuses before any harm is done.
  if (failed(SYS(mprotect, start, span, PROT_READ | PROT_WRITE | PROT_EXEC))) return false;
  copy_bytes(pointer(address), bytes, length);
  SYS(mprotect, start, span, PROT_READ | PROT_EXEC);
  return true;
}
