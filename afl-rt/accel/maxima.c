#include "maxima.h"

#include "ring.h"
#include "system.h"

static uint64_t read_slot(const uint8_t *slot, size_t bytes) {
  uint64_t value = 0;
  if (bytes == sizeof value) {
    MOVE_BYTES(&value, slot, 0, sizeof value);
  } else {
    while (bytes--) value = value << 8 | slot[bytes];
  }
  return value;
}

bool maxima_are_raised(void) {
  const struct order *order = &ring->order;
  const uint64_t *record = (const uint64_t *)(ring->virgin + order->map_length);
  for (size_t n = 0; n < order->region_count; n++) {
    struct region region = order->regions[n];
    const uint8_t *slot = coverage_map + region.offset;
    for (; region.slots--; slot += region.slot_bytes)
      if (read_slot(slot, region.slot_bytes) > *record++) return true;
  }
  return false;
}

void maxima_clear(void) {
  for (size_t n = 0; n < ring->order.region_count; n++) {
    struct region region = ring->order.regions[n];
    zero_bytes(coverage_map + region.offset, (size_t)region.slots * region.slot_bytes);
  }
}
