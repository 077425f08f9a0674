// The target of `make demo`: a parser for a small record format, with one planted bug.
//
// A file is "DEMO", then records: a tag byte, a length byte and that many bytes.
#include <stddef.h>
#include <stdint.h>
#include <string.h>

struct setting {
  const char *name;
  int *value;
};

static int width;
static int height;
static volatile int checksum;

// The bug: "depth" has no variable to be stored in.
static const struct setting settings[] = {{"width", &width}, {"height", &height}, {"depth", NULL}};

static void read_text(const uint8_t *text, size_t len) {
  for (size_t at = 0; at < len; at++) {
    if (text[at] >= '0' && text[at] <= '9') {
      checksum += text[at] - '0';
    } else if (text[at] == ' ') {
      checksum *= 2;
    } else {
      checksum ^= text[at];
    }
  }
}

// The body is a value byte and a name.
static void read_setting(const uint8_t *body, size_t len) {
  for (size_t index = 0; index < sizeof settings / sizeof *settings; index++) {
    const struct setting *volatile setting = &settings[index];
    size_t name_len = strlen(setting->name);
    if (len > name_len && memcmp(body + 1, setting->name, name_len) == 0) *setting->value = body[0];
  }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  if (size < 4 || memcmp(data, "DEMO", 4) != 0) return 0;
  for (size_t at = 4; at + 2 <= size && at + 2 + data[at + 1] <= size; at += 2 + data[at + 1]) {
    const uint8_t *body = data + at + 2;
    size_t len = data[at + 1];
    if (data[at] == 'T') read_text(body, len);
    if (data[at] == 'S') read_setting(body, len);
    if (data[at] == 'A') checksum = width > 0 && height > 0 ? width * height : 0;
  }
  return 0;
}
