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

// Most slots of a large region stay 0, so they are passed over this many at a time.
enum { GROUP = 64 };

static bool is_zero_group(const uint8_t *slots, size_t slot_bytes) {
  uint64_t any = 0;
  for (const uint8_t *end = slots + GROUP * slot_bytes; slots < end; slots += GROUP) {
#pragma GCC unroll 8
    for (size_t at = 0; at < GROUP; at += sizeof any) any |= read_slot(slots + at, sizeof any);
  }
  return !any;
}

bool maxima_are_raised(void) {
  const struct order *order = &ring->order;
  const uint64_t *record = (const uint64_t *)(ring->virgin + order->map_length);
  for (size_t n = 0; n < order->region_count; n++) {
    struct region region = order->regions[n];
    const uint8_t *slot = coverage_map + region.offset;
    for (size_t first = 0; first < region.slots; first += GROUP) {
      size_t end = lesser(first + GROUP, region.slots);
      if (end - first == GROUP &&
          is_zero_group(slot + first * region.slot_bytes, region.slot_bytes))
        continue;
      for (size_t at = first; at < end; at++)
        if (read_slot(slot + at * region.slot_bytes, region.slot_bytes) > record[at]) return true;
    }
    record += region.slots;
  }
  return false;
}

void maxima_clear(void) {
  for (size_t n = 0; n < ring->order.region_count; n++) {
    struct region region = ring->order.regions[n];
    zero_bytes(coverage_map + region.offset, (size_t)region.slots * region.slot_bytes);
  }
}
