// Reaches each of BUGS from two callers of its own, one of them below a recursion of any depth.
#define CALL(letter, bug) \
  if (data[0] == (letter)) bug(data + zero);

APART void by_call(const uint8_t *data) {
  BUGS(CALL)
  sink++;
}

APART void by_recursion(const uint8_t *data, int depth) {
  if (depth > 0) {
    by_recursion(data, depth - 1);
  } else {
    BUGS(CALL)
  }
  sink--;
}

int main(void) {
  static uint8_t data[16];
  if (fread(data, 1, 2, stdin) < 2) return 1;
  int path = data[1] - '0';
  if (path == 0) by_call(data);
  if (path > 0) by_recursion(data, (path - 1) * 100);
  return 0;
}
