// A library that holds the planted fault, so that only its own coverage leads there.
#include <stdlib.h>

#include "../../planted.h"

void parse(const uint8_t *data, size_t size) {
  if (reaches_fault(data, size)) abort();
}
