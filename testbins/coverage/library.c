// A shared library for uses_library.c.
static volatile int sink;

void library_parse(int letter) {
  if (letter == 'x') {
    sink = 1;  // x
  }
  if (letter == 'y') {  // gate
    sink = 2;           // y
  }
}

void library_extra(void) {
  sink = 3;  // extra
  sink = 4;
  sink = 5;
}
